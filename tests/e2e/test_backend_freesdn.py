"""FreeSDN as a backend: a stand-in server that checks what the real one checks, on a real PostgreSQL."""

import json
import subprocess
import uuid
from http.server import BaseHTTPRequestHandler

import jwt
import pytest
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from harness import NO_LIMIT, PASSWORD, eventually, free_port, http, serve_in_thread

SECRET_KEY = "the-products-own-key-of-more-than-32-characters"
ORGANIZATION = str(uuid.uuid4())
SITE = str(uuid.uuid4())
HASH = Argon2id(salt=b"s" * 16, length=32, iterations=2, lanes=1, memory_cost=64).derive_phc_encoded(PASSWORD.encode())
TABLES = """CREATE SCHEMA core;
    CREATE TABLE core.organizations (id uuid PRIMARY KEY, name text NOT NULL, slug text NOT NULL UNIQUE);
    CREATE TABLE core.users (id uuid PRIMARY KEY, email text NOT NULL UNIQUE, username text NOT NULL UNIQUE,
        hashed_password text NOT NULL, role text NOT NULL, organization_id uuid REFERENCES core.organizations,
        mfa_enabled bool NOT NULL, is_active bool NOT NULL, is_verified bool NOT NULL,
        failed_login_attempts int NOT NULL, language text NOT NULL, preferences jsonb NOT NULL,
        token_version int NOT NULL DEFAULT 0)"""


class Database:
    def __init__(self, url):
        self.url = url

    def __call__(self, sql):
        return subprocess.check_output(["psql", "-qAt", self.url, "-c", sql], text=True).strip()

    def add_organization(self):
        self(f"INSERT INTO core.organizations VALUES ('{ORGANIZATION}', 'Acme', 'acme')")

    def add_user(self, name, role, password_hash=HASH):
        return self(f"""INSERT INTO core.users VALUES (gen_random_uuid(), '{name}@example.com', '{name}',
            '{password_hash}', '{role}', '{ORGANIZATION}', false, true, true, 0, 'en', '{{}}', 7) RETURNING id""")

    def user(self, column, value):
        return json.loads(self(f"SELECT to_jsonb(it) FROM core.users it WHERE {column} = '{value}'") or "null")


@pytest.fixture
def database(postgres):
    return Database(postgres)


@pytest.fixture
def product(database):
    class Product(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            if self.path == "/api/v1/setup/admin":
                server.setups.append(json.loads(body))
                database.add_organization()
                made = {"user_id": database.add_user("root", "super_admin"), "default_site_id": SITE}
                return self.reply(200, made | {"success": True, "organization_id": ORGANIZATION})
            if self.path == "/api/v1/setup/welcome":
                return self.reply(200, {"can_proceed": True})
            user = self.caller()
            return self.reply(200 if user else 401, user)

        do_GET = do_POST = answer

        def caller(self):
            cookies = dict(pair.strip().partition("=")[::2] for pair in self.headers.get("cookie", "").split(";"))
            is_socket = "sec-websocket-key" in self.headers
            if is_socket != ("freesdn_access" in cookies):
                return None
            token = cookies.get("freesdn_access") or self.headers.get("authorization", "").removeprefix("Bearer ")
            try:
                required = {"require": ["exp", "iat", "sub"]}
                claims = jwt.decode(token, SECRET_KEY, ["HS256"], required, audience="freesdn-api", issuer="freesdn")
            except jwt.InvalidTokenError:
                return None
            user = database.user("id", claims["sub"])
            if user and user["is_active"] and claims["type"] == "access" and claims["tv"] == user["token_version"]:
                return user | {"claims": claims, "token": token}
            return None

        def reply(self, status, body):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    server = serve_in_thread(Product)
    server.setups = []
    yield server
    server.shutdown()


@pytest.fixture
def start(serve, product, database):
    def start(backend=database.url):
        flags = ["--dialect", "freesdn", "--upstream", product.url] + (["--backend", backend] if backend else [])
        return serve(*flags, config=NO_LIMIT, env={"SECRET_KEY": SECRET_KEY})

    return start


@pytest.fixture
def users(database):
    database(TABLES)
    database.add_organization()
    database.add_user("root", "super_admin")
    database.add_user("vera", "viewer")
    database.add_user("sso", "viewer", "!SSO_MANAGED")


def imported(server, database):
    assert "Imported 3" in server.run("import", "freesdn", database.url).stdout
    eventually(lambda: http().get(f"{server.url}/api/v1/setup/status").json()["is_complete"])
    return server


def client(server, name):
    """Calls /api/v1 with a token from the product's own sign-in."""
    api = server.api()
    api.base = f"{server.url}/api/v1"
    api.headers["Authorization"] = "Bearer " + api("POST /auth/login", login=name, password=PASSWORD)["access_token"]
    return api


@pytest.mark.parametrize("has_backend", [True, False])
def test_the_dialect_names_the_imported_organization(start, database, users, has_backend):
    server = imported(start() if has_backend else start(None), database)
    root = client(server, "root")
    assert root("GET /auth/me")["organization_id"] == ORGANIZATION
    assert root(f"GET /organizations/{ORGANIZATION}")["name"] == "Acme"
    assert root(f"GET /users/?organization_id={ORGANIZATION}")["total"] == 3
    made = root("POST /users/", email="n@example.com", username="nina", password=PASSWORD, organization_id=ORGANIZATION)
    assert made["organization_id"] == ORGANIZATION
    assert (database.user("id", made["id"]) is not None) == has_backend
    assert root.send("GET /sites/").status_code == (200 if has_backend else 401)
    root(f"PATCH /organizations/{ORGANIZATION}", name="Renamed")
    assert database("SELECT name FROM core.organizations") == ("Renamed" if has_backend else "Acme")
    assert server.api("root")("GET /auth/me")["organization_id"] == "00000000-0000-4000-8000-000000000001"


def test_every_way_in_reaches_the_backend_as_its_user(start, database, users):
    server = imported(start(), database)
    vera = client(server, "vera")
    seen = vera("POST /credentials/")
    assert (seen["username"], seen["claims"]["role"], seen["claims"]["org_id"]) == ("vera", "viewer", ORGANIZATION)
    assert (
        http().get(f"{server.url}/api/v1/auth/me", headers={"Authorization": f"Bearer {seen['token']}"}).status_code
        == 401
    )

    browser = server.signed_in("vera")
    socket = browser.get(f"{server.url}/api/v1/ws", headers={"Sec-WebSocket-Key": "a2V5"})
    assert socket.json()["username"] == "vera"

    def statuses(scopes):
        key = {"X-API-Key": vera("POST /api-keys/", name="key", scopes=scopes)["key"]}
        paths = ["devices/", "sites/", "oauth2/apps"]
        return [http().get(f"{server.url}/api/v1/{path}", headers=key).status_code for path in paths]

    assert statuses([]) == [200, 200, 200]
    assert statuses(["device:read"]) == [200, 403, 403]
    assert statuses(["app.default:read"]) == [403, 403, 403]


def test_changes_hold_at_the_backend(start, database, users):
    server = imported(start(), database).add("otto", "operator")
    seen = client(server, "otto")("GET /sites/")
    assert (seen["role"], seen["organization_id"], seen["hashed_password"]) == (
        "operator",
        ORGANIZATION,
        "!SSO_MANAGED",
    )

    client(server, "root")(f"PATCH /users/{seen['id']}", role="viewer")
    eventually(lambda: database.user("username", "otto")["role"] == "viewer")
    assert database.user("username", "otto")["token_version"] == seen["token_version"] + 1
    assert client(server, "otto")("GET /sites/")["claims"]["role"] == "viewer"
    server.run("user", "disable", "otto")
    server.run("user", "delete", "vera")
    eventually(lambda: database("SELECT count(*) FROM core.users WHERE NOT is_active") == "2")
    assert database.user("username", "vera")["hashed_password"] == HASH


def test_the_wizard_leaves_both_sides_with_one_admin(start, database, product):
    database(TABLES)
    server = start()
    setup = f"{server.url}/api/v1/setup"
    stranger = {"Host": "nas.lan"}
    admin = {"email": "root@example.com", "username": "root", "password": PASSWORD, "organization_name": "Acme"}
    assert http().get(f"{setup}/welcome", headers=stranger).status_code == 403
    assert http().post(f"{setup}/admin", json=admin, headers=stranger).status_code == 403
    assert http().post(f"{setup}/admin", json=admin | {"password": "weak"}).status_code == 422
    assert product.setups == []

    assert http().get(f"{setup}/welcome").json() == {"can_proceed": True}
    made = http().post(f"{setup}/admin", json=admin).json()
    assert (made["organization_id"], made["default_site_id"]) == (ORGANIZATION, SITE)
    assert product.setups[0]["password"] != PASSWORD
    assert client(server, "root")("POST /setup/modules")["id"] == made["user_id"]
    assert database("SELECT count(*) FROM core.users") == "1"
    assert http().get(f"{setup}/welcome").status_code == 401


def test_an_admin_from_the_command_line_gets_an_organization(start, database):
    database(TABLES)
    root = client(start().add("root"), "root")
    assert root("GET /sites/")["organization_id"] == root("GET /auth/me")["organization_id"]


@pytest.mark.parametrize("state", ["down", "empty", "column missing", "column unknown"])
def test_a_store_that_cannot_be_used_gets_a_clear_error(start, database, state):
    if state == "column missing":
        database(f"{TABLES}; ALTER TABLE core.users DROP token_version")
    if state == "column unknown":
        database(f"{TABLES}; ALTER TABLE core.users ADD badge text NOT NULL")
    server = start(f"postgres://nobody@127.0.0.1:{free_port()}/none") if state == "down" else start()
    root = client(server.add("root"), "root")
    assert root("GET /auth/me")["username"] == "root"
    reply = root.send("GET /sites/")
    assert reply.status_code == 503
    assert {"down": "not answering", "empty": "not been set up"}.get(state, "shape") in reply.text
    if state.startswith("column"):
        assert database("SELECT id FROM core.users UNION SELECT id FROM core.organizations") == ""


def test_a_name_that_is_taken_there_loses_no_change_of_role(start, database, users):
    server = imported(start(), database).add("otto", "operator")
    database.add_user("ghost", "viewer")
    client(server, "otto")("GET /sites/")
    assert server.api("otto").send("PATCH /auth/me", username="ghost ").status_code == 409

    admin = server.add("chief").api("chief")
    otto = f"PATCH /users/{admin('GET /users/?search=otto')['items'][0]['id']}"
    admin(otto, username="ghost")
    for role in ["org_admin", "operator"]:
        admin(otto, role=role)
        eventually(lambda role=role: database.user("username", "otto")["role"] == role)
