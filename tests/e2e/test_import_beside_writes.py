"""An import leaves the write lock to others for most of its time, and notices what they wrote."""

import contextlib
import json
import sqlite3
import subprocess

import pytest
from harness import BINARY, NO_LIMIT, PASSWORD, eventually
from test_import import hashed, login

COUNT = 600
WAITING = "SELECT COUNT(*) FROM pg_locks WHERE relation = 'former_names'::regclass AND NOT granted"
IMPORTED = "SELECT COUNT(*) FROM audit WHERE action = 'account_imported'"


def write_source(folder):
    password = hashed()
    users = {f"u{n}": {"password": password, "email": f"{n}@example.com"} for n in range(COUNT)}
    users["al@example.com"] = {"password": password}
    (folder / "source").write_text(json.dumps({"users": users}))


def ask(url, sql):
    return subprocess.check_output(["psql", "-XAtc", sql, url], text=True).strip()


@contextlib.contextmanager
def held_up_import(server, url):
    """The import has staged its rows, and cannot publish them before the block ends."""
    write_source(server.folder)
    pipes = {"stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["psql", "-XAtq", url], stdin=subprocess.PIPE, **pipes) as holder:
        print("BEGIN; LOCK former_names IN SHARE MODE; SELECT 1;", file=holder.stdin, flush=True)
        holder.stdout.readline()
        run = [BINARY, "import", "authelia", "source", "--skip-bad", *server.place]
        importing = subprocess.Popen(run, cwd=server.folder, env=server.env, stderr=subprocess.STDOUT, **pipes)
        eventually(lambda: ask(url, WAITING) == "1")
        yield importing


@pytest.mark.parametrize(
    "name, email, outcome",
    [
        ("u7", "other@example.com", "u7: skipped"),
        ("other", "7@example.com", "cannot take"),
        ("other", "al@example.com", "al@example.com: skipped"),
        ("7@example.com", "other@example.com", "cannot take"),
    ],
)
def test_on_postgres_others_write_while_the_rows_go_in(serve, postgres, name, email, outcome):
    server = serve(config=NO_LIMIT, env={"DOORWARD_DATABASE_URL": postgres})
    with held_up_import(server, postgres) as importing:
        server.run("user", "add", name, "--email", email, "--password-stdin", stdin=PASSWORD + "\n")
        assert login(server, name, PASSWORD).status_code == 200
    said = importing.communicate()[0]
    assert said.count(outcome) == 1 and f"Imported {COUNT} " in said
    assert ask(postgres, IMPORTED) == str(COUNT)


def test_a_killed_import_leaves_nothing(serve, postgres):
    server = serve(config=NO_LIMIT, env={"DOORWARD_DATABASE_URL": postgres})
    with held_up_import(server, postgres) as importing:
        importing.kill()
        importing.communicate()
    assert f"Imported {COUNT + 1} " in server.run("import", "authelia", "source").stdout
    assert ask(postgres, "SELECT COUNT(*) FROM pg_class WHERE relname LIKE 'staged%'") == "0"


@pytest.mark.parametrize(
    "write, outcome, count",
    [
        ("UPDATE accounts SET username = 'u7', username_key = 'u7'", "u7: skipped", COUNT),
        ("INSERT OR IGNORE INTO former_names VALUES ('u7')", "u7: skipped", COUNT),
        ("UPDATE accounts SET role = 'super_admin' WHERE username = 'ann'", "does not become", COUNT + 1),
    ],
)
def test_on_sqlite_a_write_after_the_comparison_is_noticed(serve, write, outcome, count):
    server = serve(config=NO_LIMIT).add("ann", "viewer")
    write_source(server.folder)
    database = sqlite3.connect(server.folder / "doorward-data/doorward.db", isolation_level=None)
    # The import announces itself once it has compared its entries with what is here.
    database.execute(f"CREATE TRIGGER race AFTER INSERT ON settings WHEN NEW.name = 'long_write' BEGIN {write}; END")
    said = server.run("import", "authelia", "source", "--admin", "u1").stdout
    assert said.count(outcome) == 1 and f"Imported {count} " in said
    assert database.execute(IMPORTED).fetchone() == (count,)
