"""Two nodes on PostgreSQL and Redis, with each store lost and found again."""

import os
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from harness import NO_LIMIT, PASSWORD, Doorward, Process, command, eventually, free_port, http, totp

KEY = f"secret_key = '{'k' * 32}'\n"


class Cable:
    """Carries a node's connections to a store. While it is cut, nothing passes and nothing is told."""

    def __init__(self, url):
        self.target, self.is_cut, self.listener = urlsplit(url).port, False, socket.create_server(("127.0.0.1", 0))
        self.url = url.replace(f":{self.target}", f":{self.listener.getsockname()[1]}")
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            threading.Thread(target=self.carry, args=[self.listener.accept()[0]], daemon=True).start()

    def carry(self, near):
        with near, suppress(ConnectionError), socket.create_connection(("127.0.0.1", self.target)) as far:
            while True:
                end = select.select([near, far], [], [])[0][0]
                eventually(lambda: not self.is_cut, 120)
                data = end.recv(65536)
                (far if end is near else near).sendall(data)
                if not data:
                    return


@pytest.fixture
def cluster(own, tmp_path, postgres, redis, echo):
    def start(limits=NO_LIMIT + "lockout = false"):
        def node(name):
            cables = Cable(postgres), Cable(redis.url)
            config = (
                f"{KEY}upstream = '{echo}'\ndatabase_url = '{cables[0].url}'\nredis_url = '{cables[1].url}'\n{limits}"
            )
            server = own(Doorward(tmp_path / name, config=config))
            server.to_postgres, server.to_redis = cables
            return server

        with ThreadPoolExecutor() as pool:
            one, two = pool.map(node, ["one", "two"])
        return one.add("alice"), two

    return start


def at(node, api):
    other = node.api()
    other.headers = api.headers
    return other


def opens(node, api):
    return http().get(node.url, headers=api.headers, timeout=30).status_code


def test_each_single_use_secret_has_one_winner_across_nodes(cluster):
    nodes = one, two = cluster()

    def winners(route, bodies):
        with ThreadPoolExecutor(len(bodies)) as pool:
            statuses = list(
                pool.map(lambda each: nodes[each[0] % 2].api().send(route, **each[1]).status_code, enumerate(bodies))
            )
        assert max(statuses) < 500
        return statuses.count(200)

    def login():
        return two.api()("POST /auth/login", login="bob", password=PASSWORD)

    bob = one.add("bob", "viewer").api("bob")
    bob_id = bob("GET /auth/me")["id"]
    assert winners("POST /auth/refresh", [{"refresh_token": login()["refresh_token"]}] * 20) == 1
    enrolment = bob("POST /auth/mfa/setup")
    at(two, bob)("POST /auth/mfa/enable", code=totp(enrolment["secret"]))
    for code in (totp(enrolment["secret"], 1), enrolment["backup_codes"][0]):
        assert (
            winners("POST /auth/login/mfa", [{"mfa_token": login()["mfa_token"], "code": code} for _ in range(10)]) == 1
        )
    token = one.api("alice")(f"POST /users/{bob_id}/reset-link")["reset_url"].split("=")[1]
    assert winners("POST /auth/password/reset", [{"token": token, "new_password": PASSWORD}] * 20) == 1


def test_the_limit_is_shared_and_another_key_is_refused(cluster, postgres, tmp_path):
    nodes = cluster(limits="")
    assert [nodes[n % 2].api().send("POST /auth/login", login=f"u{n}", password="x").status_code for n in range(6)] == [
        401
    ] * 5 + [429]
    env = {"DOORWARD_DATABASE_URL": postgres, "DOORWARD_SECRET_KEY": "x" * 32}
    assert "secret key is wrong" in command(tmp_path, "serve", "--listen", "127.0.0.1:0", env=env, check=False).stderr


@pytest.mark.parametrize("trouble", ["none", "paused", "cut from postgres", "cut from redis"])
def test_no_node_allows_after_a_revocation(cluster, trouble):
    one, two = cluster()
    revoked, kept = one.api("alice"), one.api("alice")
    assert (opens(two, revoked), opens(two, kept)) == (200, 200)
    two.to_postgres.is_cut, two.to_redis.is_cut = trouble == "cut from postgres", trouble == "cut from redis"
    two.process.send_signal(signal.SIGSTOP if trouble == "paused" else signal.SIGCONT)
    revoked("POST /auth/logout")
    two.process.send_signal(signal.SIGCONT)
    if two.to_postgres.is_cut:
        assert [opens(two, revoked), opens(two, kept), two.probe("readyz"), two.probe("healthz")] == [
            503,
            503,
            503,
            200,
        ]
        assert two.api().send("POST /auth/login", login="alice", password=PASSWORD).headers["retry-after"]
        two.to_postgres.is_cut = False
        eventually(lambda: two.probe("readyz") == 200)
    assert (opens(two, revoked), opens(two, kept)) == (401, 200)


def test_without_redis_nobody_signs_in_and_nobody_is_signed_out(cluster, redis):
    one, two = cluster()
    alice = one.api("alice")
    redis.stop()
    refused = one.api().send("POST /auth/login", login="alice", password=PASSWORD)
    assert (refused.status_code, refused.headers["retry-after"], opens(two, alice)) == (503, "10", 200)
    redis.start()
    assert opens(one, two.api("alice")) == 200


@pytest.fixture
def own_postgres(own, tls):
    """A server that the test may stop, and that takes TLS only."""
    folder, user = Path(tempfile.mkdtemp()), {"user": "postgres"} if os.geteuid() == 0 else {}
    for file in (tls.certificate, tls.key):
        Path(shutil.copy(file, folder)).chmod(0o600)
    for path in [folder, *folder.iterdir()] if user else []:
        shutil.chown(path, **user)
    subprocess.run(
        ["initdb", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--locale", "C", "--no-sync", "data"],
        cwd=folder,
        check=True,
        **user,
    )
    (folder / "data/pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 trust\n")
    port, files = free_port(), [f"--ssl_cert_file={folder}/certificate.pem", f"--ssl_key_file={folder}/key.pem"]
    server = Process(
        ["postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", "", "--ssl=on", *files], port, folder, **user
    )
    eventually(lambda: "ready to accept" in server.log)
    yield server
    server.process.send_signal(signal.SIGQUIT)
    server.stop()
    shutil.rmtree(folder)


def test_both_stores_over_tls_and_a_crash_of_postgres(serve, own, own_postgres, tls, echo, tmp_path):
    port, files = (
        free_port(),
        ["--tls-cert-file", tls.certificate, "--tls-key-file", tls.key, "--tls-auth-clients", "no"],
    )
    own(
        Process(
            ["redis-server", "--bind", "127.0.0.1", "--port", "0", "--tls-port", port, "--save", "", *files],
            port,
            tmp_path,
        )
    )
    database = f"postgres://postgres@localhost:{own_postgres.port}/postgres?sslmode=verify-full"
    config = f"database_url = '{database}&sslrootcert={tls.ca}'\nredis_url = 'rediss://localhost:{port}'\nredis_ca = '{tls.ca}'"
    server = serve("--upstream", echo, config=config).add("alice")
    assert "certificate" in server.run("check", env={"DOORWARD_DATABASE_URL": database}, check=False).stderr
    alice = server.api("alice")
    assert opens(server, alice) == 200
    own_postgres.process.send_signal(signal.SIGQUIT)
    own_postgres.stop()
    time.sleep(1)
    assert opens(server, alice) == 503
    own_postgres.start()
    eventually(lambda: opens(server, alice) == 200)


def test_a_redis_that_hangs_under_sign_ins_does_not_hold_up_other_writes(serve, redis):
    server = serve("--dialect", "dumb", config=f"redis_url = '{redis.url}'\n{NO_LIMIT}").add("alice")
    alice, login = server.api("alice"), {"username": "alice", "password": PASSWORD}
    with ThreadPoolExecutor(25) as pool:
        logins = [pool.submit(http().post, f"{server.url}/auth/login", json=login) for _ in range(25)]
        eventually(lambda: any(each.done() for each in logins))
        redis.process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(4)
            alice("POST /auth/logout")
        finally:
            redis.process.send_signal(signal.SIGCONT)
