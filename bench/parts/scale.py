"""A large install: its checks, its start, and searching and listing its users."""

import hashlib
import hmac
import json
import secrets
import sqlite3
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from load import Load, check
from options import EARLIER, QUICK
from rounds import Measure, interleave
from servers import API, Doorward
from table import AtMost, TimesFaster, compare, figure

APPS = 100
ACCOUNTS = 100_000
SESSIONS_IN_USE = 10_000
SESSIONS = SESSIONS_IN_USE if QUICK else 1_000_000


def run() -> None:
    small = Doorward()
    large, requests = large_install()
    checks(small, large, requests)
    took = interleave({"small": small.restart, "large": large.restart})
    compare("Start, large install", took["large"], "small install", took["small"], "ms", AtMost(2))

    searching = f"Searching {ACCOUNTS:,} users"
    listing = "Peak memory of `user list` on them"
    if EARLIER:
        earlier, _ = large_install(EARLIER)
        took = interleave({"ours": search(large), "earlier": search(earlier)}, rounds=11)
        compare(searching, took["ours"], "the earlier binary", took["earlier"], "ms", TimesFaster(5))
        compare(listing, [listing_memory(large)], "the earlier binary", [listing_memory(earlier)], "MiB")
    else:
        figure(searching, interleave({"ours": search(large)}, rounds=11)["ours"], "ms")
        figure(listing, [listing_memory(large)], "MiB")


def checks(small: Doorward, large: Doorward, requests: list[str]) -> None:
    few = Load(small, [check(f"Cookie: {small.cookie()}")], "alice")
    many = Load(large, requests, "user")
    # Fills the cache.
    replace(many, warm_up=len(requests)).run()
    assert large.lookups() >= SESSIONS_IN_USE
    cost = interleave({"small": few.cost, "large": many.cost})
    compare("Check, large install", cost["large"], "small install", cost["small"], "µs", AtMost(1.3))
    figure("Memory, large install", [large.mebibytes()], "MiB")


def search(server: Doorward) -> Measure:
    headers = {"Authorization": server.token()}

    def milliseconds() -> float:
        began = time.perf_counter()
        _, text = server.send("GET", f"{API}/users?search=user9999", None, headers)
        took = time.perf_counter() - began
        # user9999, and user99990 to user99999.
        assert json.loads(text)["total"] == 11, text
        return took * 1000

    return milliseconds


def listing_memory(server: Doorward) -> float:
    """The command's peak MiB, from GNU time: a child of this process would report our peak as its own."""
    command = ["time", "--format=%M", *server.command_for("user", "list")]
    done = subprocess.run(command, cwd=server.folder, check=True, capture_output=True, text=True)
    assert sum("viewer" in line for line in done.stdout.splitlines()) == ACCOUNTS
    return int(done.stderr.splitlines()[-1]) / 1024


def large_install(binary: str = "") -> tuple[Doorward, list[str]]:
    """The server, and a check for each session that is in use."""
    server = Doorward("".join(f"[[app]]\nname = 'app{n}'\nhost = 'app{n}.test'\n" for n in range(APPS)), binary)
    server.headers = {"Host": "app0.test"}
    server.stop()
    with closing(sqlite3.connect(server.folder / "doorward-data/doorward.db")) as database:
        database.executescript("PRAGMA synchronous = OFF; PRAGMA cache_size = -1000000")
        accounts = add_accounts(database)
        tokens = add_sessions(database, accounts)
        database.commit()
    server.start()
    requests = [check(f"Cookie: doorward_session={token}", f"app{n % APPS}.test") for n, token in enumerate(tokens)]
    return server, requests


def add_accounts(database: sqlite3.Connection) -> list[str]:
    """Copies alice's row under other names. Returns their ids."""
    cursor = database.execute("SELECT * FROM accounts")
    columns = [column[0] for column in cursor.description]
    alice = dict(zip(columns, cursor.fetchone(), strict=True))
    ids = [str(uuid.uuid4()) for _ in range(ACCOUNTS)]
    rows = (
        alice | {"id": account, "username": f"user{n}", "username_key": f"user{n}", "role": "viewer"}
        for n, account in enumerate(ids)
    )
    database.executemany(f"INSERT INTO accounts VALUES ({', '.join(':' + name for name in columns)})", rows)
    return ids


def add_sessions(database: sqlite3.Connection, accounts: list[str]) -> list[str]:
    """Returns the cookies' values for those that are in use."""
    (tag_key,) = database.execute("SELECT value FROM settings WHERE name = 'tag_key'").fetchone()
    untagged = (secrets.token_hex(26) for _ in range(SESSIONS_IN_USE))
    tokens = [token + hmac.new(tag_key.encode(), token.encode(), "sha256").hexdigest()[:12] for token in untagged]

    def rows() -> Iterator[tuple[str, str, str, str]]:
        for n in range(SESSIONS):
            token = tokens[n] if n < SESSIONS_IN_USE else str(n)
            secret_hash = hashlib.sha256(token.encode()).hexdigest()
            yield str(uuid.uuid4()), accounts[n % ACCOUNTS], f"app{n % APPS}", secret_hash

    now = int(time.time() * 1000)
    database.executemany(
        "INSERT INTO sessions (id, account_id, app, secret_hash, kind, two_factor,"
        " created_at, last_seen_at, expires_at, revoked, generation, rotations)"
        f" VALUES (?, ?, ?, ?, 'browser', 0, {now}, {now}, {now + 86_400_000}, 0, 0, '[]')",
        rows(),
    )
    return tokens
