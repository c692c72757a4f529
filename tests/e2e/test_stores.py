"""PostgreSQL as people run it: with a standby, behind PgBouncer, with an old certificate. And Valkey."""

import os
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from harness import PASSWORD, Doorward, Process, command, eventually, free_port

# Neither PostgreSQL nor PgBouncer runs as root.
USER = {"user": "postgres"} if os.geteuid() == 0 else {}


def run(folder, line):
    return subprocess.run(line.split(), cwd=folder, check=True, capture_output=True, **USER)


def sql(url, statement):
    return subprocess.check_output(["psql", "-At", url, "-c", statement], text=True).strip()


def check(folder, **settings):
    """What `doorward check` objects to."""
    env = {f"DOORWARD_{name.upper()}": value for name, value in settings.items()}
    done = command(folder, "check", env=env, check=False)
    return done.stderr if done.returncode else ""


class Postgres(Process):
    def __init__(self, folder, data, *flags):
        port = free_port()
        self.url = f"postgres://postgres@127.0.0.1:{port}/postgres"
        listen = ["-h", "127.0.0.1", "-p", port, "-k", ""]
        super().__init__(["postgres", "-D", data, "-F", *listen, *flags], port, folder, **USER)

    def is_up(self):
        return "ready to accept" in self.log

    def stop(self):
        self.process.send_signal(signal.SIGQUIT)
        super().stop()


@pytest.fixture(scope="module")
def folder():
    """A folder of the servers' user, with an empty cluster in `data`."""
    folder = Path(tempfile.mkdtemp())
    if USER:
        shutil.chown(folder, **USER)
    run(folder, "initdb -A trust -U postgres -E UTF8 --locale C --no-sync data")
    yield folder
    shutil.rmtree(folder)


class Name:
    """Stands for a DNS name: new connections go to `port`, and open ones stay where they are."""

    def __init__(self, port):
        self.port, self.listener = port, socket.create_server(("127.0.0.1", 0))
        self.url = f"postgres://postgres@127.0.0.1:{self.listener.getsockname()[1]}/postgres"
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            threading.Thread(target=self.carry, args=[self.listener.accept()[0]], daemon=True).start()

    def carry(self, near):
        with near, suppress(ConnectionError), socket.create_connection(("127.0.0.1", self.port)) as far:
            while data := (end := select.select([near, far], [], [])[0][0]).recv(65536):
                (far if end is near else near).sendall(data)


def test_a_standby_is_not_kept(folder, own, serve, tmp_path):
    run(folder, "cp -a data primary")
    primary = own(Postgres(folder, "primary"))
    name = Name(primary.port)
    server = serve(config=f"database_url = '{name.url}'").add("alice")
    run(folder, f"pg_basebackup -d {primary.url} -D standby -R --checkpoint fast --no-sync")
    standby = own(Postgres(folder, "standby"))
    assert "standby" in check(tmp_path, database_url=standby.url)
    server.run("backup", "copy.gz", env={"DOORWARD_DATABASE_URL": standby.url})

    name.port = standby.port
    others = "backend_type = 'client backend' AND pid <> pg_backend_pid()"
    sql(primary.url, f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}")
    eventually(lambda: server.probe("readyz") == 503)
    assert server.api().send("POST /auth/login", login="alice", password=PASSWORD).status_code == 503
    name.port = primary.port
    eventually(lambda: server.probe("readyz") == 200)
    server.api("alice")

    # A switchover that fences the old primary, and leaves its connections open.
    sql(standby.url, "SELECT pg_promote()")
    sql(primary.url, "ALTER SYSTEM SET default_transaction_read_only = on")
    sql(primary.url, "SELECT pg_reload_conf()")
    eventually(lambda: server.probe("readyz") == 503)
    name.port = standby.port
    eventually(lambda: server.probe("readyz") == 200)
    server.api("alice")
    assert "must lead to the primary" in server.log


def test_a_version_1_certificate_stops_only_those_who_ask_for_tls(folder, own, serve, tmp_path):
    run(folder, "openssl req -newkey rsa:2048 -nodes -keyout key.pem -subj /CN=localhost -out request.pem")
    run(folder, "openssl x509 -req -in request.pem -signkey key.pem -out old.pem")
    files = [f"--ssl_cert_file={folder}/old.pem", f"--ssl_key_file={folder}/key.pem"]
    database = own(Postgres(folder, "data", "--ssl=on", *files))
    sql(database.url, "CREATE DATABASE old")
    url = database.url.removesuffix("postgres") + "old"
    server = serve(config=f"database_url = '{url}'").add("alice")
    server.api("alice")
    assert "connecting without TLS" in server.log
    assert "X.509 version 1" in check(tmp_path, database_url=f"{url}?sslmode=require")


def test_a_named_authority_is_used_however_its_file_was_saved(folder, own, tls, tmp_path):
    for file in (tls.certificate, tls.key):
        copy = Path(shutil.copy(file, folder / f"new-{file.name}"))
        copy.chmod(0o600)
        if USER:
            shutil.chown(copy, **USER)
    files = [f"--ssl_cert_file={folder}/new-certificate.pem", f"--ssl_key_file={folder}/new-key.pem"]
    database = own(Postgres(folder, "data", "--ssl=on", *files))
    sql(database.url, "CREATE DATABASE new")
    url = database.url.removesuffix("postgres") + "new"
    (tmp_path / "ca.pem").write_text(tls.ca.read_text(), encoding="utf-16", newline="\r\n")
    assert check(tmp_path, database_url=f"{url}?sslmode=verify-full&sslrootcert=ca.pem") == ""
    run(folder, "openssl req -x509 -newkey ed25519 -nodes -keyout other.key -subj /CN=other -out other.pem")
    assert "UnknownIssuer" in check(tmp_path, database_url=f"{url}?sslrootcert={folder}/other.pem")


@pytest.fixture
def pgbouncer(folder, own, postgres):
    def start(settings=""):
        port, target = free_port(), urlsplit(postgres)
        (folder / "users.txt").write_text('"postgres" ""\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={target.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = trust\nauth_file = users.txt\n{settings}\n"
        )
        # The servers' user may be unable to reach the project's folder.
        program = shutil.copy(shutil.which("pgbouncer"), folder)
        own(Process([program, "pgbouncer.ini"], port, folder, **USER))
        return postgres.replace(f":{target.port}", f":{port}")

    return start


def test_stock_pgbouncer_works(pgbouncer, serve):
    server = serve(config=f"database_url = '{pgbouncer()}'").add("alice")
    assert server.api("alice")("GET /auth/me")["username"] == "alice"


@pytest.mark.parametrize(
    "settings",
    ["pool_mode = transaction", "pool_mode = transaction\nserver_round_robin = 1", "pool_mode = statement"],
)
def test_a_pooler_that_shares_connections_is_refused(pgbouncer, tmp_path, settings):
    url = pgbouncer(settings)
    # Leaves several server connections in the pool.
    clients = [subprocess.Popen(["psql", "-q", "-o", os.devnull, url, "-c", "SELECT pg_sleep(0.2)"]) for _ in range(3)]
    assert [client.wait() for client in clients] == [0, 0, 0]
    assert "pool_mode = session" in check(tmp_path, database_url=url)


@pytest.mark.parametrize(
    ("setting", "url", "cause"),
    [
        ("database_url", "postgres://127.0.0.1:PORT/d?sslmod=verify-full", "did you mean sslmode?"),
        ("database_url", "postgres://127.0.0.1:PORT/d?SSLMODE=verify-full", "did you mean sslmode?"),
        ("database_url", "postgres://127.0.0.1:PORT/d?channel_binding=require", "channel_binding cannot"),
        ("database_url", "postgres://u:hunter2@127.0.0.1:PORT,localhost:PORT/d", "multi-host"),
        ("database_url", "postgres:///d?host=127.0.0.1,localhost&port=PORT", "multi-host"),
        ("database_url", "postgres://localhost:PORT?hunter2@127.0.0.1/d", "%3F"),
        ("redis_url", "redis+sentinel://:hunter2@127.0.0.1:PORT/main", "Sentinel"),
        ("redis_url", "redis://127.0.0.1:PORT?sentinelMasterId=main", "Sentinel"),
        ("redis_url", "redis://127.0.0.1:PORT,localhost:PORT", "multi-host"),
        ("redis_url", "redis://127.0.0.1:PORT?ssl=true", "rediss://"),
    ],
)
def test_a_url_that_would_be_misread_is_refused(tmp_path, setting, url, cause):
    refusal = check(tmp_path, **{setting: url.replace("PORT", str(free_port()))})
    assert cause in refusal
    assert "hunter2" not in refusal


def test_parameters_that_protect_nothing_are_taken(tmp_path, postgres):
    url = postgres.replace("postgres@", "postgres:a,b@")
    assert check(tmp_path, database_url=f"{url}?connect_timeout=10&target_session_attrs=read-write") == ""


def test_check_names_a_sentinel(own, tmp_path):
    port = free_port()
    (tmp_path / "sentinel.conf").write_text(f"bind 127.0.0.1\nport {port}\n")
    own(Process(["redis-server", "sentinel.conf", "--sentinel"], port, tmp_path))
    assert "leads to a Sentinel" in check(tmp_path, redis_url=f"redis://127.0.0.1:{port}")


@pytest.mark.skipif(not shutil.which("valkey-server"), reason="needs valkey-server on PATH, or micromamba")
def test_two_nodes_share_a_limit_in_valkey(own, tmp_path, postgres):
    port = free_port()
    own(Process(["valkey-server", "--bind", "127.0.0.1", "--port", port, "--save", ""], port, tmp_path))
    config = f"secret_key = '{'k' * 32}'\ndatabase_url = '{postgres}'\nredis_url = 'redis://127.0.0.1:{port}'\n"
    config += "[limits]\nsign_ins_per_minute = 2"
    one, two = (own(Doorward(tmp_path / name, config=config)) for name in ("one", "two"))
    one.add("alice").run("check")
    guesses = [node.api().send("POST /auth/login", login="alice", password="wrong") for node in (one, two, one, two)]
    assert [reply.status_code for reply in guesses] == [401, 401, 429, 429]
