"""The real binary and a real Redis, with a stand-in for Dotnify's server that makes the same check of a session."""

import hashlib
import json
import subprocess
from http.server import BaseHTTPRequestHandler

import pytest
from harness import PASSWORD, command, eventually, http, serve_in_thread

SESSION = "dotnify:session:"


class Database:
    def __init__(self, server):
        self.server, self.url = server, server.url

    def __call__(self, *words):
        return subprocess.check_output(["redis-cli", "-u", self.url, *words], text=True).strip()

    def keys(self, pattern="*"):
        return sorted(self("KEYS", pattern).split())

    def name_of(self, key):
        return json.loads(self("GET", key) or "{}").get("username")

    def session_names(self):
        return {self.name_of(key) for key in self.keys(f"{SESSION}*")} - {None}


@pytest.fixture
def database(redis):
    return Database(redis)


@pytest.fixture
def dotnify(database):
    class StandIn(BaseHTTPRequestHandler):
        def do_GET(self):
            token = self.headers.get("authorization", "").removeprefix("Bearer ")
            name = database.name_of(SESSION + token) if self.path.startswith("/api/") else "anyone"
            self.send_response(200 if name else 401)
            self.end_headers()
            self.wfile.write(json.dumps({"username": name, "token": token}).encode())

        def log_message(self, *_):
            pass

    server = serve_in_thread(StandIn)
    yield server.url
    server.shutdown()


@pytest.fixture
def start(serve, dotnify, database):
    return lambda: serve("--dialect", "dotnify", "--upstream", dotnify, "--backend", database.url)


def bearing(token):
    client = http()
    client.headers["Authorization"] = f"Bearer {token}"
    return client


def by_its_form(server, name):
    login = http().post(f"{server.url}/api/auth/login", json={"username": name, "password": PASSWORD})
    return bearing(login.json()["data"]["token"])


def admin_record():
    salt = bytes(16)
    key = hashlib.scrypt(PASSWORD.encode(), salt=salt, n=16384, r=8, p=1, dklen=64)
    return json.dumps({"username": "admin", "passwordHash": f"scrypt:{salt.hex()}:{key.hex()}"})


def test_on_an_empty_database_every_way_in_reaches_the_backend_as_its_account(start, database):
    server = start()
    zones = f"{server.url}/api/zones"
    assert http().post(f"{server.url}/api/auth/setup", json={"username": "alice", "password": PASSWORD}).ok
    assert http().get(zones).status_code == 401
    assert database.keys() == []

    server.add("bob", "viewer")
    key = server.api("bob")("POST /api-keys/", name="script")["key"]
    for name, client in [
        ("alice", by_its_form(server, "alice")),
        ("bob", server.signed_in("bob")),
        ("bob", bearing(key)),
    ]:
        seen = client.get(zones).json()
        assert seen["username"] == name
        assert 0 < int(database("TTL", SESSION + seen["token"])) <= 300
        assert bearing(seen["token"]).get(zones).status_code == 401
    assert database.keys() == database.keys(f"{SESSION}*")


def test_a_warm_request_writes_nothing_and_a_lost_session_is_replaced(start, database):
    server = start().add("alice")
    alice, zones = by_its_form(server, "alice"), f"{server.url}/api/zones"
    assert alice.get(zones).ok
    database("CONFIG", "RESETSTAT")
    assert alice.get(zones).ok
    assert "cmdstat_set" not in database("INFO", "commandstats")
    database("FLUSHALL")
    eventually(lambda: alice.get(zones).ok)


@pytest.mark.parametrize("change", ["disable", "delete"])
def test_an_account_that_is_shut_out_loses_its_sessions_and_no_other_does(start, database, tmp_path, change):
    database("SET", "dotnify:admin", admin_record())
    database("SET", f"{SESSION}from-before", '{"username": "admin"}')
    database("SET", f"{SESSION}unrelated", '{"username": "someone"}')
    (tmp_path / "doorward").mkdir()
    command(tmp_path / "doorward", "import", "dotnify", database.url)
    server = start().add("alice").add("bob", "viewer")
    for name in ["admin", "alice", "bob"]:
        assert by_its_form(server, name).get(f"{server.url}/api/zones").json()["username"] == name

    server.run("user", change, "bob")
    eventually(lambda: database.session_names() == {"admin", "alice", "someone"})
    server.run("user", change, "admin")
    eventually(lambda: database.session_names() == {"alice", "someone"})
    assert database("GET", "dotnify:admin") == admin_record()


def test_an_import_from_a_file_needs_no_link_and_an_enabled_account_gets_in_again(start, database, tmp_path):
    database("SET", "dotnify:admin", admin_record())
    (tmp_path / "admin.json").write_text(admin_record())
    (tmp_path / "doorward").mkdir()
    command(tmp_path / "doorward", "import", "dotnify", tmp_path / "admin.json")
    server = start()
    script, zones = bearing(server.api("admin")("POST /api-keys/", name="script")["key"]), f"{server.url}/api/zones"
    assert script.get(zones).json()["username"] == "admin"
    server.run("user", "disable", "admin")
    eventually(lambda: database.session_names() == set())
    server.run("user", "enable", "admin")
    eventually(lambda: script.get(zones).ok)


def test_a_database_that_is_down_gives_503_until_it_is_back(start, database):
    database.server.stop()
    server = start().add("alice")
    alice, zones = by_its_form(server, "alice"), f"{server.url}/api/zones"
    refused = alice.get(zones)
    assert refused.status_code == 503
    assert "user store is not answering" in refused.json()["error"]
    assert alice.get(f"{server.url}/providers").ok
    database.server.start()
    eventually(lambda: alice.get(zones).ok)


@pytest.mark.parametrize("write", [("SET", "no JSON"), ("SET", '{"name": "admin"}'), ("HSET", "username", "admin")])
def test_a_database_of_unknown_shape_gives_503_and_is_left_alone(start, database, write):
    database(write[0], "dotnify:admin", *write[1:])
    server = start().add("alice")
    refused = by_its_form(server, "alice").get(f"{server.url}/api/zones")
    assert refused.status_code == 503
    assert "shape" in refused.json()["error"]
    assert "dotnify:admin does not hold" in server.log
    assert database.keys() == ["dotnify:admin"]


def test_the_rest_address_is_refused_as_backend_without_being_repeated(tmp_path):
    app = "[[app]]\nname = 'dns'\ndialect = 'dotnify'\nbackend = 'https://user:hunter2@127.0.0.1'\n"
    (tmp_path / "doorward.toml").write_text(app)
    refusal = command(tmp_path, "check", "--config", "doorward.toml", check=False).stderr
    assert "rediss://" in refusal
    assert "hunter2" not in refusal
