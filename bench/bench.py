"""Prints a table of Doorward's figures, each as a ratio to a peer in the same run."""

import hashlib
import hmac
import os
import secrets
import sqlite3
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import argon2
import provider
from servers import LOAD_CORE, PASSWORD, Doorward, Load, Server, caddy, cleanup, medians, nginx, pocketbase

EARLIER = os.environ.get("BENCH_EARLIER", "")
BROWSER = "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\nAccept: */*\r\n"


def get(path: str, header: str, host: str = "app.test") -> str:
    return f"GET {path} HTTP/1.1\r\nHost: {host}\r\n{BROWSER}{header}\r\n\r\n"


def check(credential: str, host: str = "app.test") -> str:
    asked = f"X-Original-URL: http://{host}/api/items?page=2\r\nX-Original-Method: GET\r\nX-Forwarded-For: 192.0.2.1"
    return get("/_doorward/verify/nginx", f"{asked}\r\n{credential}")


def report(what: str, ours: float, peer: str, theirs: float, unit: str, least: float = 0, most: float = 0) -> None:
    """With `least`, the ratio is the peer's figure over ours; with `most`, ours over the peer's."""
    ratio = theirs / ours if least else ours / theirs
    target, is_met = (f"≥ {least}", ratio >= least) if least else (f"≤ {most}", ratio <= most)
    print(
        f"| {what} | {ours:.1f} {unit} | {peer}: {theirs:.1f} {unit} | {ratio:.2f} | {target} | {'met' if is_met else '**missed**'} |",
        flush=True,
    )


def app(binary: str = "") -> Doorward:
    return Doorward("[[app]]\nname = 'app'", binary)


def credentials(server: Doorward) -> dict[str, str]:
    key = server.post("/_doorward/api/v1/api-keys/", server.token(), name="bench")["key"]
    return {
        "cookie": f"Cookie: {server.cookie()}",
        "JWT": f"Authorization: {server.token()}",
        "key": f"X-API-Key: {key}",
    }


def checks() -> None:
    server, plain, base = app(), nginx("return 200;"), pocketbase()
    user = base.post(
        "/api/collections/users/records", email="b@example.com", password=PASSWORD, passwordConfirm=PASSWORD
    )["id"]
    token = base.post("/api/collections/users/auth-with-password", identity="b@example.com", password=PASSWORD)["token"]
    kinds = credentials(server)
    loads = {"base": Load(base, [get(f"/api/collections/users/records/{user}", f"Authorization: {token}")], user).cost}
    for kind, credential in kinds.items():
        loads |= {
            kind: Load(server, [check(credential)], "alice").cost,
            f"nginx {kind}": Load(plain, [check(credential)]).cost,
        }
    if EARLIER:
        earlier = app(EARLIER)
        for kind, credential in credentials(earlier).items():
            loads[f"earlier {kind}"] = Load(earlier, [check(credential)], "alice").cost
    cost = medians(loads)
    for kind in kinds:
        if EARLIER:
            report(f"Check, {kind}", cost[kind], "the earlier binary", cost[f"earlier {kind}"], "µs", most=1.1)
        report(f"Check, {kind}", cost[kind], "nginx `return 200`", cost[f"nginx {kind}"], "µs", most=1.5)
        report(f"Check, {kind}", cost[kind], "PocketBase", cost["base"], "µs", least=15)


def proxy() -> None:
    backend = nginx("return 200 hello;", core=LOAD_CORE).port
    server = Doorward(f"upstream = 'http://127.0.0.1:{backend}'")
    peers = {
        "ours": server,
        "nginx": nginx('proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection "";', backend),
        "caddy": caddy(backend),
    }
    request = get("/api/items?page=2", f"Cookie: {server.cookie()}")
    loads = {name: Load(peer, [request], "hello").cost for name, peer in peers.items()}
    if EARLIER:
        earlier = Doorward(f"upstream = 'http://127.0.0.1:{backend}'", EARLIER)
        loads["earlier"] = Load(earlier, [get("/api/items?page=2", f"Cookie: {earlier.cookie()}")], "hello").cost
    cost = medians(loads)
    if EARLIER:
        report("Proxy, with the check", cost["ours"], "the earlier binary", cost["earlier"], "µs", most=1.1)
    report("Proxy, with the check", cost["ours"], "nginx", cost["nginx"], "µs", most=1.75)
    report("Proxy, with the check", cost["ours"], "Caddy", cost["caddy"], "µs", least=2.5)


def sign_ins() -> None:
    server, base, hasher = app(), pocketbase(), argon2.PasswordHasher(3, 65536, 4)
    time.sleep(2)
    idle, theirs = server.mebibytes(), base.mebibytes()
    report("Memory at start", idle, "PocketBase", theirs, "MiB", most=0.75)

    def whole() -> float:
        before = server.cpu_seconds()
        for _ in range(10):
            server.token()
        return (server.cpu_seconds() - before) * 100

    def bare() -> float:
        before = time.process_time()
        for _ in range(10):
            hasher.hash(PASSWORD)
        return (time.process_time() - before) * 100

    cost = medians({"whole": whole, "bare": bare})
    report("Whole sign-in", cost["whole"], "argon2-cffi's hash", cost["bare"], "ms", least=1.3)
    load = Load(server, [check(f"Cookie: {server.cookie()}")], "alice")

    def flooded() -> float:
        with ThreadPoolExecutor(30) as pool:
            flood = [pool.submit(server.token) for _ in range(30)]
            rate = load.run()[1]
            assert not all(each.done() for each in flood), "the flood ended before the measurement"
        assert all(each.result() for each in flood)
        return 1e6 / rate

    gap = medians({"quiet": lambda: 1e6 / load.run()[1], "flooded": flooded})
    report("Time between checks in a sign-in flood", gap["flooded"], "quiet", gap["quiet"], "µs", most=2)
    report("Peak memory in that flood", server.mebibytes("VmHWM"), "idle + 96", idle + 96, "MiB", most=1)
    time.sleep(60)
    report("Memory a minute later", server.mebibytes(), "PocketBase at start", theirs, "MiB", most=0.75)


def restart(server: Server) -> float:
    server.stop()
    return server.start() * 1000


def start() -> None:
    server, base = app(), pocketbase()
    took = medians({"ours": lambda: restart(server), "base": lambda: restart(base)})
    report("Start to first answer", took["ours"], "PocketBase", took["base"], "ms", most=1)


def fill(server: Doorward) -> list[str]:
    """Adds 100,000 accounts and a million sessions over 100 apps. Returns a check for each of 10,000 of them."""
    server.stop()
    database, now, requests = sqlite3.connect(server.folder / "doorward-data/doorward.db"), int(time.time() * 1000), []
    database.executescript("PRAGMA synchronous = OFF; PRAGMA cache_size = -1000000")
    (tag_key,) = database.execute("SELECT value FROM settings WHERE name = 'tag_key'").fetchone()
    columns = [row[1] for row in database.execute("PRAGMA table_info(accounts)")]
    alice, ids = (
        dict(zip(columns, database.execute("SELECT * FROM accounts").fetchone(), strict=True)),
        [str(uuid.uuid4()) for _ in range(100_000)],
    )
    accounts = (
        alice | {"id": id, "username": f"user{n}", "username_key": f"user{n}", "role": "viewer"}
        for n, id in enumerate(ids)
    )
    database.executemany(f"INSERT INTO accounts VALUES ({', '.join(':' + name for name in columns)})", accounts)
    sessions = []
    for number in range(1_000_000):
        token = secrets.token_hex(26)
        if number < 10_000:
            token += hmac.new(tag_key.encode(), token.encode(), "sha256").hexdigest()[:12]
            requests.append(check(f"Cookie: doorward_session={token}", f"app{number % 100}.test"))
        sessions.append(
            (
                str(uuid.uuid4()),
                ids[number % len(ids)],
                f"app{number % 100}",
                hashlib.sha256(token.encode()).hexdigest(),
            )
        )
    database.executemany(
        "INSERT INTO sessions (id, account_id, app, secret_hash, kind, two_factor, created_at, last_seen_at, expires_at, revoked, generation, rotations)"
        f" VALUES (?, ?, ?, ?, 'browser', 0, {now}, {now}, {now + 86_400_000}, 0, 0, '[]')",
        sessions,
    )
    database.commit()
    database.close()
    server.start()
    return requests


def scale() -> None:
    small, large = app(), Doorward("".join(f"[[app]]\nname = 'app{n}'\nhost = 'app{n}.test'\n" for n in range(100)))
    loads = {
        "small": Load(small, [check(f"Cookie: {small.cookie()}")], "alice"),
        "large": Load(large, fill(large), "user"),
    }
    while large.lookups() < 10_000:
        loads["large"].run()
    cost = medians({name: load.cost for name, load in loads.items()})
    report("Check, large install", cost["large"], "small", cost["small"], "µs", most=1.3)
    memory, host = large.mebibytes(), {"Host": "app0.test"}
    body = f'{{"login": "alice", "password": "{PASSWORD}"}}'
    token = large.send("POST", "/_doorward/api/v1/auth/login", body, host)[1].decode().split('"')[3]

    def search() -> float:
        began = time.perf_counter()
        assert (
            b'"total":11,'
            in large.send(
                "GET", "/_doorward/api/v1/users?search=user9999", None, host | {"Authorization": f"Bearer {token}"}
            )[1]
        )
        return (time.perf_counter() - began) * 1000

    print(
        f"| Large install: memory, and a search of its users | {memory:.1f} MiB, {medians({'it': search})['it']:.0f} ms | | | | |"
    )
    took = medians({"small": lambda: restart(small), "large": lambda: restart(large)})
    report("Start, large install", took["large"], "small", took["small"], "ms", most=2)


def invalid() -> None:
    server, api = app(), "/_doorward/api/v1"
    valid, ended = Load(server, [check(f"Cookie: {server.cookie()}")], "alice"), server.token()
    server.post(f"{api}/auth/logout", ended)
    server.command_line("user", "add", "bob", "--password-stdin")
    disabled = server.token("bob")
    secret = server.post(f"{api}/api-keys/", disabled, name="bench")["key"].split("_")[2]
    server.command_line("user", "disable", "bob")
    time.sleep(1)
    forms = [
        "Cookie: doorward_session={}",
        "X-API-Key: fk_0000_{}",
        f"X-API-Key: fk_{{:.4}}_{secret}",
        f"Authorization: {ended.rsplit('.', 1)[0]}.{{:.42}}A",
        f"Authorization: {ended}",
        f"Authorization: {disabled}",
    ]
    flood = Load(
        server, [check(form.format(secrets.token_hex(32))) for _ in range(10_000) for form in forms], status=401
    )
    valid.run()
    before = server.lookups()
    with ThreadPoolExecutor() as pool:
        bad, good = (rate for _, rate in pool.map(Load.run, [flood, valid]))
    count = server.lookups() - before
    print(
        f"| Database reads in {bad:.0f} invalid and {good:.0f} valid checks a second | {count} | | | < 100 | {'met' if count < 100 else '**missed**'} |"
    )


def openid() -> None:
    server = provider.doorward()
    # Early, since the server takes a moment to learn of what a command has stored.
    secret = provider.proxy_secret(server)
    peer = provider.oidc_provider()

    def userinfo(at: Server, path: str, tokens: provider.Tokens) -> float:
        return Load(at, [get(path, f"Authorization: Bearer {tokens['access_token']}", "auth.test")], "alice").cost()

    cost = medians(
        {
            "ours": lambda: userinfo(server, "/_doorward/oauth/userinfo", provider.sign_in(server)),
            "theirs": lambda: userinfo(peer, "/me", provider.peer_tokens(peer)),
        }
    )
    report("Userinfo", cost["ours"], "oidc-provider", cost["theirs"], "µs", least=10)
    cost = medians(
        {
            "ours": lambda: provider.refresh_cost(server, provider.TOKEN_PATH, provider.sign_in(server)),
            "theirs": lambda: provider.refresh_cost(peer, "/token", provider.peer_tokens(peer)),
        }
    )
    report("Refresh with an ID token", cost["ours"], "oidc-provider", cost["theirs"], "µs", most=1)

    key = credentials(server)["key"]
    token = provider.sign_in(server, resource="http://agents.test/")["access_token"]
    asked = {"X-Original-URL": "http://signed.test/", "X-Original-Method": "GET", "X-Doorward-Secret": secret}
    reply, _ = server.send("GET", "/_doorward/verify/nginx", None, asked | {"X-API-Key": key.split()[1]})
    assert reply.getheader("x-jwt-assertion")
    requests = {
        "key": check(key),
        "OAuth token": check(f"Authorization: Bearer {token}", "agents.test"),
        "key, with a `jwt` header": check(f"{key}\r\nX-Doorward-Secret: {secret}", "signed.test"),
    }
    cost = medians({kind: Load(server, [request], "alice").cost for kind, request in requests.items()})
    for kind in list(requests)[1:]:
        report(f"Check, {kind}", cost[kind], "with a key", cost["key"], "µs", most=1.15)


if __name__ == "__main__":
    os.sched_setaffinity(0, {LOAD_CORE})
    parts = {
        "checks": checks,
        "proxy": proxy,
        "sign-ins": sign_ins,
        "start": start,
        "scale": scale,
        "invalid": invalid,
        "openid": openid,
    }
    print("| What | Doorward | Peer | Ratio | Target | |\n|---|---|---|---|---|---|")
    for name in sys.argv[2:] or parts:
        with cleanup:
            parts[name]()
