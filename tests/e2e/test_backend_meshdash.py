"""MeshDash's backend: the real binary and SQLite, and a stand-in server that checks what MeshDash checks."""

import base64
import hashlib
import hmac
import json
import sqlite3
import time
from contextlib import closing
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler

import bcrypt
import pytest
from harness import NO_LIMIT, PASSWORD, command, eventually, http, serve_in_thread

KEY = "0123456789abcdef" * 4
HASH = bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)).decode()
SETUP = "/api/system/config/initial-setup"
TABLE = """CREATE TABLE users (id INTEGER PRIMARY KEY, username TEXT UNIQUE, hashed_password TEXT,
                               disabled BOOLEAN DEFAULT FALSE, role INTEGER DEFAULT 1)"""


def encode(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def signature(key, text):
    return encode(hmac.digest(key.encode(), text.encode(), hashlib.sha256))


class Mesh:
    """A data folder, and the server that keeps it."""

    def __init__(self, folder):
        self.folder = folder
        self.database = folder / "meshtastic_data.db"
        self.config = folder / ".mesh-dash_config"
        self.key = "made up at start"
        self.setups = []
        self.setup_status = 200
        folder.mkdir(parents=True)
        self.config.write_text("PUBLIC_MODE=False\n")
        self.sql("PRAGMA journal_mode = WAL")
        self.sql(TABLE)
        self.server = serve_in_thread(type("Bound", (Handler,), {"mesh": self}))
        self.flags = ["--dialect", "meshdash", "--upstream", self.server.url, "--backend", folder]

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.database, isolation_level=None)) as database:
            return database.execute(statement, values).fetchall()

    def set_key(self, key):
        self.key = key
        self.config.write_text(f'PUBLIC_MODE=False\nAUTH_SECRET_KEY="{key}"\n')

    def add(self, name, role):
        self.sql("INSERT INTO users (username, hashed_password, role) VALUES (?, ?, ?)", name, HASH, role)

    def row(self, name):
        return self.sql("SELECT role, disabled, hashed_password FROM users WHERE username = ?", name)[0]

    def user_of(self, cookies):
        cookie = SimpleCookie(cookies).get("access_token")
        if cookie is None or not cookie.value.startswith("Bearer "):
            return None
        signed, given = cookie.value.removeprefix("Bearer ").rsplit(".", 1)
        claims = json.loads(base64.urlsafe_b64decode(signed.split(".")[1] + "=="))
        if given != signature(self.key, signed) or claims["exp"] < time.time():
            return None
        rows = self.sql("SELECT role FROM users WHERE username = ? AND NOT disabled", claims["sub"])
        return (
            {"username": claims["sub"], "role": rows[0][0], "exp": claims["exp"], "cookie": cookies} if rows else None
        )


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        user = self.mesh.user_of(self.headers.get("cookie", ""))
        is_fresh = not self.mesh.sql("SELECT 1 FROM users")
        if self.path == "/setup" and is_fresh:
            self.reply(200, "Radio wizard", {"content-type": "text/html"})
        elif self.path == SETUP:
            self.set_up(json.loads(body)) if is_fresh else self.reply(400, {})
        elif user is None:
            self.reply(302, {}, {"location": "/login"})
        else:
            self.reply(403 if self.path == "/api/users" and user["role"] != 0 else 200, user)

    do_GET = do_POST = answer

    def set_up(self, body):
        if self.mesh.setup_status == 200:
            self.mesh.setups.append(body)
            self.mesh.add(body["adminUser"]["username"], 0)
            self.mesh.set_key(body["configValues"].get("AUTH_SECRET_KEY", ""))
        self.reply(self.mesh.setup_status, {})

    def reply(self, status, body, headers=None):
        text = json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"content-length": len(text)} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *_):
        pass


@pytest.fixture
def fresh(tmp_path):
    mesh = Mesh(tmp_path / "mesh/data")
    yield mesh
    mesh.server.shutdown()


@pytest.fixture
def mesh(fresh):
    fresh.set_key(KEY)
    for name, role in [("Root", 0), ("second", 0), ("Watcher", 2)]:
        fresh.add(name, role)
    return fresh


@pytest.fixture
def server(mesh, serve):
    server = serve(*mesh.flags, config=NO_LIMIT)
    server.run("import", "meshdash", mesh.folder)
    eventually(lambda: http().get(f"{server.url}/api/status").json()["is_system_ready"])
    return server


def by_own_form(server, name):
    client = http()
    reply = client.post(f"{server.url}/login", {"username": name, "password": PASSWORD}, allow_redirects=False)
    assert reply.headers["location"] == "/"
    return client


def seen_as(server, client):
    user = client.get(f"{server.url}/api/nodes").json()
    return user["username"], user["role"]


def wizard(name="Root", password=PASSWORD, **values):
    return {"adminUser": {"username": name, "password": password}, "configValues": values, "rawSelections": {}}


def test_every_way_in_reaches_the_backend_as_its_user(server, mesh):
    by_key = http()
    by_key.headers["X-API-Key"] = server.api("second")("POST /api-keys/", name="all")["key"]
    watcher = server.signed_in("watcher")
    assert seen_as(server, by_own_form(server, "root")) == ("Root", 0)
    assert seen_as(server, watcher) == ("Watcher", 2)
    assert seen_as(server, by_key) == ("second", 0)
    assert [client.get(f"{server.url}/api/users").status_code for client in (by_key, watcher)] == [200, 403]
    me = watcher.get(f"{server.url}/api/account/me").json()
    assert (me["username"], me["role"], me["totp_enabled"]) == ("Watcher", 2, False)
    assert me["exp"] <= time.time() + 300
    assert mesh.sql("SELECT hashed_password FROM users") == [(HASH,)] * 3


def test_the_first_page_load_carries_a_csrf_cookie_and_later_ones_keep_their_own(server):
    client = server.signed_in("root")

    def tokens(accept):
        cookies = client.get(server.url, headers={"Accept": accept}).json()["cookie"].split("; ")
        return [cookie for cookie in cookies if cookie.startswith("csrf-token=")]

    assert len(tokens("text/html")) == 1 and tokens("application/json") == []
    client.cookies.set("csrf-token", "own")
    assert tokens("text/html") == ["csrf-token=own"]


def test_the_backends_key_opens_nothing_in_doorward(server):
    api = server.api("root")
    reader = {"X-API-Key": api("POST /api-keys/", name="read", scopes=["app.default:read"])["key"]}
    assert http().get(f"{server.url}/api/system/config", headers=reader).status_code == 403
    issued = http().get(f"{server.url}/api/nodes", headers=reader).json()["cookie"]
    bridge = {"sub": "__c2_bridge__", "internal": True, "exp": int(time.time()) + 20}
    signed = ".".join(encode(json.dumps(part).encode()) for part in ({"alg": "HS256"}, bridge))
    for cookie in (issued, f"access_token=Bearer {signed}.{signature(KEY, signed)}"):
        reply = http().get(f"{server.url}/api/nodes", headers={"Cookie": cookie}, allow_redirects=False)
        assert reply.status_code == 302 and "server" not in reply.headers


def test_changes_of_an_account_reach_its_row(server, mesh):
    api = server.api("root")
    server.add("nina", "viewer")
    assert seen_as(server, by_own_form(server, "nina")) == ("nina", 2)
    assert mesh.row("nina") == (2, 0, None)
    server.run("import", "meshdash", mesh.folder)
    nina = f"/users/{api('GET /users/?search=nina')['items'][0]['id']}"
    api(f"PATCH {nina}", role="operator", username="Nina2")
    assert seen_as(server, by_own_form(server, "nina2")) == ("Nina2", 1)
    for verb, disabled in [("disable", 1), ("enable", 0)]:
        server.run("user", verb, "nina2")
        eventually(lambda disabled=disabled: mesh.row("Nina2") == (1, disabled, None))
    api(f"DELETE {nina}")
    eventually(lambda: mesh.row("Nina2") == (1, 1, None))


def test_a_namesake_is_refused_until_it_is_linked(server, mesh):
    mesh.add("ÉVA", 0)
    server.run("user", "add", "éva", "--role", "viewer", "--password-stdin", stdin=PASSWORD + "\n")
    client = by_own_form(server, "éva")
    assert client.get(f"{server.url}/api/nodes").status_code == 403
    assert mesh.row("ÉVA") == (0, 0, HASH)
    server.run("user", "link", "éva", *mesh.flags)
    assert seen_as(server, client) == ("ÉVA", 2)


def test_a_row_that_took_over_an_id_is_left_alone(server, mesh):
    mesh.sql("DELETE FROM users WHERE username = 'Watcher'")
    mesh.add("other", 0)
    assert mesh.sql("SELECT id FROM users WHERE username = 'other'") == [(3,)]
    assert seen_as(server, by_own_form(server, "watcher")) == ("Watcher", 2)
    assert mesh.row("other") == (0, 0, HASH)


def test_its_settings_are_saved_but_for_those_of_sign_in(server):
    client = by_own_form(server, "root")
    unchanged = {"AUTH_SECRET_KEY": KEY, "AUTH_TOKEN_EXPIRE_MINUTES": 10080, "PUBLIC_MODE": False, "HISTORY_DAYS": 3}
    for change, status in [
        ({}, 200),
        ({"AUTH_SECRET_KEY": "x" * 64}, 403),
        ({"AUTH_TOKEN_EXPIRE_MINUTES": 5}, 403),
        ({"PUBLIC_MODE": True}, 403),
        ({"DB_PATH": "other.db"}, 403),
        ({"LOG_LEVEL": "INFO\nPUBLIC_MODE=True"}, 422),
    ]:
        assert client.post(f"{server.url}/api/system/config/update", json=unchanged | change).status_code == status


def test_a_key_that_the_backend_does_not_use_is_told_and_a_new_one_is_found(server, mesh):
    client = by_own_form(server, "root")
    mesh.key = "not the one in the file"
    assert "Restart MeshDash" in client.get(server.url).text
    mesh.set_key("n" * 64)
    client.get(server.url)
    assert seen_as(server, client) == ("Root", 0)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda mesh: mesh.database.unlink(), "does not exist"),
        (lambda mesh: mesh.database.write_text("no database" * 100), "not a database"),
        (lambda mesh: mesh.sql("ALTER TABLE users RENAME COLUMN role TO rank"), "column role"),
        (lambda mesh: mesh.sql("DELETE FROM users"), "awaits"),
        (lambda mesh: mesh.config.write_text("PUBLIC_MODE=False\n"), "has no AUTH_SECRET_KEY"),
        (lambda mesh: mesh.config.write_text(f"PUBLIC_MODE=True\nAUTH_SECRET_KEY={KEY}\n"), "PUBLIC_MODE is on"),
    ],
)
def test_a_store_that_cannot_be_used_closes_the_app_and_is_not_written(mesh, serve, damage, cause):
    def files():
        return {path.name: path.read_bytes() for path in (mesh.database, mesh.config) if path.exists()}

    damage(mesh)
    before = files()
    server = serve(*mesh.flags).add("nina")
    assert by_own_form(server, "nina").get(f"{server.url}/api/nodes").status_code == 503
    assert cause in server.log
    assert files() == before


def test_the_database_is_found_where_db_path_puts_it(mesh, tmp_path):
    mesh.database.rename(mesh.folder.parent / mesh.database.name)
    assert "Root: new super_admin" in command(tmp_path, "import", "meshdash", mesh.folder, "--dry-run").stdout


def test_the_wizard_sets_up_both_sides(fresh, serve):
    server = serve(*fresh.flags)
    client = http()
    assert "Radio wizard" in client.get(f"{server.url}/setup").text
    assert "Setup token" in client.get(f"{server.url}/setup", headers={"Host": "nas.lan"}).text
    assert client.post(server.url + SETUP, json=wizard(), headers={"Host": "nas.lan"}).status_code == 403
    assert client.post(server.url + SETUP, json=wizard(password="short")).status_code == 400
    assert client.post(server.url + SETUP, json=wizard(PUBLIC_MODE="true")).status_code == 403
    fresh.setup_status = 500
    assert client.post(server.url + SETUP, json=wizard()).status_code == 502
    fresh.setup_status = 200

    assert client.post(server.url + SETUP, json=wizard(MESHTASTIC_PORT="4403")).status_code == 200
    [sent] = fresh.setups
    assert sent["configValues"]["MESHTASTIC_PORT"] == "4403" and len(fresh.key) >= 32
    assert PASSWORD not in json.dumps(sent)
    assert seen_as(server, client) == seen_as(server, by_own_form(server, "root")) == ("Root", 0)
    assert client.post(server.url + SETUP, json=wizard()).status_code == 400


def test_the_wizard_is_left_to_a_super_admin_once_doorward_has_one(fresh, serve):
    server = serve(*fresh.flags).add("root").add("bob", "org_admin")
    root = by_own_form(server, "root")
    assert 'href="/setup"' in root.get(server.url, headers={"Accept": "text/html"}).text
    assert "Radio wizard" in root.get(f"{server.url}/setup").text
    for client, body in [
        (http(), wizard()),
        (by_own_form(server, "bob"), wizard("bob")),
        (root, wizard("other")),
        (root, wizard(password="Not-the-password-1")),
    ]:
        assert client.post(server.url + SETUP, json=body).status_code == 400
    assert fresh.setups == []
    assert root.post(server.url + SETUP, json=wizard()).status_code == 200
    assert seen_as(server, root) == ("root", 0)


def test_setup_asks_for_an_import_where_the_backend_has_users(mesh, serve):
    reply = http().post(serve(*mesh.flags).url + SETUP, json=wizard())
    assert reply.status_code == 400 and "doorward import" in reply.json()["detail"]


def test_without_a_backend_the_wizard_shows_and_nothing_is_sent(fresh, serve):
    server = serve("--dialect", "meshdash", "--upstream", fresh.server.url)
    client = http()
    assert "Radio wizard" in client.get(f"{server.url}/setup").text
    assert client.post(server.url + SETUP, json=wizard()).status_code == 200
    assert fresh.setups == []
    assert "--backend" in client.get(server.url).text
