"""One node under crashes, a full disk and floods; and what it leaves in its logs and its database."""

import itertools
import json
import os
import random
import re
import resource
import shutil
import signal
import socket
import sqlite3
import ssl
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h2.connection
import h2.events
import pytest
import requests
from harness import BINARY, NO_LIMIT, PASSWORD, command, eventually, free_port, http, totp

KILL_CYCLES = int(os.environ.get("KILL_CYCLES", 20))


@pytest.mark.timeout(300 + 2 * KILL_CYCLES)
@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_kill_9_loses_no_write_and_revives_no_key(serve, engine, request):
    """KILL_CYCLES sets how often. A write whose answer was lost may go either way, and is not judged."""
    database = f"database_url = '{request.getfixturevalue('postgres')}'" if engine == "postgres" else ""
    server, rng, slugs = serve(config=database).add("alice"), random.Random(1), itertools.count()
    api, live, dead, organizations = server.api("alice"), [], [], []

    def churn_keys():
        while True:
            live.append(api("POST /api-keys/", name="k"))
            if len(live) > 5:
                key = live.pop(0)
                api(f"DELETE /api-keys/{key['id']}")
                dead.append(key)

    def add_organizations():
        while True:
            organizations.append(api("POST /organizations/", name="o", slug=f"o{next(slugs)}")["id"])

    def status(key):
        return http().get(f"{api.base}/api-keys/", headers={"X-API-Key": key["key"]}).status_code

    def wait_for_a_revocation():
        before = len(dead)
        eventually(lambda: len(dead) > before)

    for cycle in range(KILL_CYCLES):
        with ThreadPoolExecutor() as pool:
            writers = [pool.submit(churn_keys), pool.submit(add_organizations)]
            try:
                # On a slow machine, every kill might otherwise come before the first answer.
                if cycle % 2:
                    wait_for_a_revocation()
                time.sleep(rng.uniform(0.02, 0.25))
            finally:
                server.process.kill()
        assert all(isinstance(writer.exception(), requests.RequestException) for writer in writers)
        server.process.wait()
        server.start()
        assert {status(key) for key in live} <= {200} and {status(key) for key in dead[-5:]} <= {401}
        for unanswered in {key["id"] for key in api("GET /api-keys/")} - {key["id"] for key in live}:
            assert unanswered not in {key["id"] for key in dead}
            api(f"DELETE /api-keys/{unanswered}")
    assert {status(key) for key in dead} == {401} and all(api(f"GET /organizations/{id}") for id in organizations)
    print(
        f"{engine}: {KILL_CYCLES} kills, {len(organizations) + len(live) + 2 * len(dead)} acknowledged writes, {len(dead)} revoked keys"
    )


def test_sqlite_syncs_a_write_before_its_reply(serve, tmp_path):
    """`kill -9` leaves the page cache, so only the system calls can show this."""
    server, trace = serve().add("alice"), tmp_path / "trace"
    server.stop()
    calls = "--trace=pwrite64,write,writev,sendto,sendmsg,fsync,fdatasync"
    # With --successful-only, each call is one line, which is written once the call has returned.
    options = ["--daemonize", "--follow-forks", "--successful-only", "--decode-fds=path", "--string-limit=5000"]
    server.command = ["strace", *options, calls, f"--output={trace}", *server.command]
    server.start()
    api = server.api("alice")
    slugs = [f"durable-{number}" for number in range(5)]
    for slug in slugs:
        api("POST /organizations/", name="o", slug=slug)
    eventually(lambda: trace.read_text().count("HTTP/1.1 201") == len(slugs))

    lines = trace.read_text().splitlines()
    replies = [number for number, line in enumerate(lines) if "HTTP/1.1 201" in line]
    for slug, reply in zip(slugs, replies, strict=True):
        writes = [number for number in range(reply) if "doorward.db-wal>" in lines[number] and slug in lines[number]]
        assert writes, f"{slug} was answered before it was written"
        assert any(re.search(r"sync\(\d+<.*doorward\.db-wal>\)", line) for line in lines[writes[-1] : reply]), slug


@pytest.mark.parametrize(("default", "in_force"), [("off", "on"), ("remote_apply", "remote_apply")])
def test_postgres_commits_synchronously_whatever_its_default(serve, postgres, default, in_force):
    def sql(statement):
        return subprocess.check_output(["psql", "-qAt", postgres, "-c", statement], text=True).strip()

    sql(f"ALTER DATABASE {postgres.rsplit('/', 1)[1]} SET synchronous_commit = {default}")
    assert sql("SHOW synchronous_commit") == default
    server = serve(config=f"database_url = '{postgres}'").add("alice")
    # The default is computed inside the transaction that inserts the row.
    sql("ALTER TABLE organizations ADD commit_mode text DEFAULT current_setting('synchronous_commit')")
    server.stop()
    server.start()
    server.api("alice")("POST /organizations/", name="o", slug="o")
    assert sql("SELECT commit_mode FROM organizations WHERE slug = 'o'") == in_force


def test_unfinished_http2_bodies_share_a_budget_and_leave_others_served(serve, tls):
    config = f"[tls]\ncertificate = '{tls.certificate}'\nkey = '{tls.key}'\n[limits]\nrequest_seconds = 120"
    server = serve(config=config, ca=tls.ca).add("alice")
    context = ssl.create_default_context(cafile=tls.ca)
    context.set_alpn_protocols(["h2"])

    def hold_bodies(source):
        """Sends all but the end of 100 bodies. Returns the socket, and the heads of the replies."""
        plain = socket.create_connection(("127.0.0.1", server.port), 60, (source, 0))
        wire = context.wrap_socket(plain, server_hostname="localhost")
        connection, heads = h2.connection.H2Connection(), {}
        connection.initiate_connection()
        request = {":method": "POST", ":scheme": "https", ":authority": "localhost", ":path": "/_doorward/login"}
        for stream in range(1, 200, 2):
            connection.send_headers(stream, list(request.items()))
            left = 1_000_000
            while left and stream not in heads:
                if size := min(left, 16_384, connection.local_flow_control_window(stream)):
                    connection.send_data(stream, bytes(size))
                    wire.sendall(connection.data_to_send())
                    left -= size
                    continue
                received = wire.recv(65_536)
                assert received, "the server closed the connection"
                for event in connection.receive_data(received):
                    if isinstance(event, h2.events.ResponseReceived):
                        heads[event.stream_id] = dict(event.headers)
                wire.sendall(connection.data_to_send())
        return wire, list(heads.values())

    def post(size):
        return http().post(f"{server.url}/_doorward/login", data=bytes(size), verify=server.ca).status_code

    before = server.memory_kib("VmRSS")
    wire, heads = hold_bodies("127.0.0.2")
    assert len(heads) >= 90 and {(head[b":status"], head[b"retry-after"]) for head in heads} == {(b"503", b"1")}
    assert server.memory_kib("VmRSS") - before < 16 << 10

    wires = [wire, *(hold_bodies(f"127.0.0.{number}")[0] for number in range(3, 8))]
    assert server.memory_kib("VmRSS") - before < 40 << 10
    login = {"login": "alice", "password": PASSWORD}
    assert http().post(f"{server.url}/_doorward/api/v1/auth/login", json=login, verify=server.ca).status_code == 200
    for wire in wires:
        wire.close()
    eventually(lambda: post(1 << 20) == 403)


def test_a_disk_that_takes_no_more_gives_503_and_recovers(serve, echo):
    server = serve("--upstream", echo, preexec_fn=lambda: signal.signal(signal.SIGXFSZ, signal.SIG_IGN)).add("alice")
    api, database = server.api("alice"), server.folder / "doorward-data/doorward.db"
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (Path(f"{database}-wal").stat().st_size + 100_000, -1))
    replies = [api.send("POST /organizations/", name="o", slug=f"o{number}") for number in range(40)]
    assert {reply.status_code for reply in replies} == {201, 503} and "cannot be written" in replies[-1].text
    assert "disk" in server.log and http().get(server.url, headers=api.headers).ok
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
    api("POST /organizations/", name="o", slug="after")
    assert api("GET /organizations/")["total"] == 2 + sum(reply.ok for reply in replies)
    assert sqlite3.connect(database).execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_a_read_only_folder_is_refused_by_name():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command(folder, "user", "add", "alice", "--password-stdin", stdin=PASSWORD)
        before, binary = (folder / "doorward-data/doorward.db").read_bytes(), shutil.copy(BINARY, folder)
        subprocess.run(["chmod", "-R", "a=rX", folder], check=True)
        # Root may write anywhere.
        user = {"user": "nobody"} if os.geteuid() == 0 else {}
        refused = subprocess.run(
            [binary, "serve", "--listen", "127.0.0.1:0"], cwd=folder, capture_output=True, text=True, timeout=60, **user
        )
        assert refused.returncode == 1 and "doorward-data" in refused.stderr, refused.stderr
        assert (folder / "doorward-data/doorward.db").read_bytes() == before


def test_slow_connections_and_invented_names_leave_real_users_served(serve, echo):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    server = serve("--upstream", echo, config="trusted_proxies = ['127.0.0.1']\n[passwords]\nworkers = 1").add("alice")
    before, alice = server.memory_kib("VmRSS"), server.signed_in("alice")
    held = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(1000)]
    for connection in held[::2]:
        connection.send(b"GET / HTTP/1.1\r\nHost: a\r\nX-Slow: ")
    statuses, end = [], time.monotonic() + 6

    def flood():
        while time.monotonic() < end:
            stranger = server.api()
            stranger.headers["X-Forwarded-For"] = socket.inet_ntoa(bytes([198, 18]) + os.urandom(2))
            statuses.append(stranger.send("POST /auth/login", login=os.urandom(8).hex(), password="x").status_code)
            time.sleep(0.1)

    with ThreadPoolExecutor(80) as pool:
        floods = [pool.submit(flood) for _ in range(80)]
        eventually(lambda: 503 in statuses)
        assert {alice.get(server.url).status_code for _ in range(20)} == {200}
        fields = {"csrf": alice.cookies["doorward_form"], "username": "alice", "password": PASSWORD}
        assert alice.post(f"{server.url}/_doorward/login", data=fields, allow_redirects=False).status_code == 303
    assert [flood.exception() for flood in floods] == [None] * 80 and set(statuses) == {401, 503}
    assert server.memory_kib("VmHWM") - before < (64 + 32) << 10
    assert held[0].recv(20).startswith(b"HTTP/1.1 408") and held[1].recv(20) == b""
    print(f"{len(statuses)} invented names, peak {server.memory_kib('VmHWM') >> 10} MiB")


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_no_secret_reaches_a_log_the_database_or_a_backup(serve, echo, engine, request):
    url = request.getfixturevalue("postgres") if engine == "postgres" else None
    database = f"database_url = '{url}'" if url else ""
    config = f"log_level = 'trace'\nlog_format = 'json'\n{database}\n{NO_LIMIT}"
    server = serve("--dialect", "dumb", "--upstream", echo, config=config).add("alice").add("bob", "viewer")
    api, bob = server.api("alice"), server.api("bob")
    pair = http().post(f"{server.url}/auth/login", json={"username": "alice", "password": PASSWORD}).json()
    http().get(f"{server.url}/ws?token={pair['access_token']}")
    api.headers["X-Request-ID"] = "mine"
    api.send("POST /auth/login", login="typed-in-the-wrong-field", password="x")
    api("POST /auth/sso/providers", name="p", slug="p", protocol="oidc", oidc_client_secret="client-secret")
    secrets = [
        PASSWORD,
        "typed-in-the-wrong-field",
        "client-secret",
        pair["access_token"],
        pair["refresh_token"],
        api.headers["Authorization"][7:],
    ]
    secrets += [server.signed_in("alice").cookies["doorward_session"], api("POST /api-keys/", name="k")["key"][8:]]
    secrets += [api(f"POST /users/{bob('GET /auth/me')['id']}/reset-link")["reset_url"].split("=")[1]]
    enrolment = bob("POST /auth/mfa/setup")
    bob("POST /auth/mfa/enable", code=totp(enrolment["secret"]))
    secrets += [
        enrolment["secret"],
        *enrolment["backup_codes"],
        bob("POST /auth/login", login="bob", password=PASSWORD)["mfa_token"],
    ]
    server.run("backup", "doorward-data/backup")
    if url:
        subprocess.run(["pg_dump", "--file", server.folder / "doorward-data/dump", url], check=True)
    written = b"".join(path.read_bytes() for path in [server.log_path, *server.folder.glob("doorward-data/*")])
    assert b"bob@example.com" in written and [secret for secret in secrets if secret.encode() in written] == []
    lines = [json.loads(line) for line in server.log.splitlines() if line.startswith("{")]
    assert any(line["message"] == "key_created" and line["span"]["request_id"] == "ext-mine" for line in lines)


def test_metrics_take_a_key_or_their_own_listener(serve, echo):
    port = free_port()
    server = serve("--upstream", echo, config=f"metrics_listen = '127.0.0.1:{port}'").add("alice")
    api = server.api("alice")
    keys = [
        {"X-API-Key": api("POST /api-keys/", name="k", scopes=[scope])["key"]}
        for scope in ("metrics:read", "app.default:read")
    ]
    assert [http().get(f"{server.url}/_doorward/metrics", headers=it).status_code for it in (*keys, {})] == [
        200,
        403,
        401,
    ]
    assert [http().get(url, headers=keys[1]).status_code for url in (server.url, f"http://127.0.0.1:{port}")] == [
        200,
        404,
    ]
    text = http().get(f"http://127.0.0.1:{port}/metrics").text
    assert (
        'doorward_checks_total{result="allowed"} 1\n' in text
        and 'doorward_events_total{action="key_created"} 2\n' in text
    )


def test_sigterm_lets_a_request_under_way_finish(serve, echo):
    server = serve("--upstream", echo).add("alice")
    download = server.signed_in("alice").get(f"{server.url}/zeros/64", stream=True)
    stopping = threading.Thread(target=server.stop)
    stopping.start()
    eventually(lambda: server.probe("healthz") is None)
    assert len(download.content) == 64 << 20
    stopping.join()
    assert server.process.returncode == 0
