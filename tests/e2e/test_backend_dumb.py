"""DUMB's backend: the real binary, a real users.json, and a stand-in that checks tokens as DUMB does."""

import json
from urllib.parse import parse_qs, urlsplit

import bcrypt
import jwt
import pytest
import websocket
from harness import PASSWORD, Echo, command, eventually, http, serve_in_thread

SECRET = "s" * 43
HASH = bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)).decode()


@pytest.fixture
def store(tmp_path):
    path = tmp_path / "users.json"
    users = [{"username": name, "password": HASH, "disabled": False} for name in ("admin", "Bob")]
    path.write_text(json.dumps({"enabled": True, "users": users, "jwt_secret": SECRET, "oidc": {"kept": 1}}))
    path.chmod(0o640)
    return path


def rows(store):
    return {user["username"]: user for user in json.loads(store.read_text())["users"]}


@pytest.fixture
def upstream(store):
    class Dumb(Echo):
        def do_GET(self):
            target = urlsplit(self.path)
            is_socket = target.path.startswith("/ws/")
            if json.loads(store.read_text())["enabled"] and (is_socket or target.path.startswith("/api/config")):
                in_query = parse_qs(target.query).get("token", [""])[-1]
                token = in_query if is_socket else self.headers.get("authorization", "").removeprefix("Bearer ")
                if not (name := self.user_of(token)):
                    return self.send_error(401)
                self.headers["dumb-user"] = name
            self.answer()

        def user_of(self, token):
            try:
                claims = jwt.decode(token, SECRET, ["HS256"], options={"require": ["sub", "exp"]})
            except jwt.InvalidTokenError:
                return None
            row = rows(store).get(claims["sub"])
            return claims["type"] == "access" and row and not row["disabled"] and claims["sub"]

    server = serve_in_thread(Dumb)
    yield server.url
    server.shutdown()


@pytest.fixture
def start(serve, upstream, store):
    return lambda: serve("--dialect", "dumb", "--upstream", upstream, "--backend", store)


@pytest.fixture
def door(tmp_path, store, start):
    (tmp_path / "doorward").mkdir()
    command(tmp_path / "doorward", "import", "dumb", store, "--admin", "admin", "--app", "default")
    return start()


def sign_in(door, name, route="login"):
    client = http()
    reply = client.post(f"{door.url}/api/auth/{route}", json={"username": name, "password": PASSWORD})
    client.token = reply.json()["access_token"]
    client.headers["Authorization"] = f"Bearer {client.token}"
    return client


def user_at_backend(door, client):
    return client.get(f"{door.url}/api/config/").json()["headers"]["dumb-user"]


def test_imported_users_reach_the_backend_and_the_file_is_left_alone(door, store):
    before = store.read_bytes()
    bob = sign_in(door, "bob")
    assert user_at_backend(door, bob) == "Bob"
    assert user_at_backend(door, door.signed_in("admin")) == "admin"
    key = http()
    key.headers["X-API-Key"] = door.api("admin")("POST /api-keys/", name="script")["key"]
    assert user_at_backend(door, key) == "admin"

    socket = websocket.create_connection(f"ws://127.0.0.1:{door.port}/ws/status?token={bob.token}")
    assert socket.recv() == "Bob"
    socket.close()
    listed = sign_in(door, "admin").get(f"{door.url}/api/auth/users").json()["users"]
    assert [user["username"] for user in listed] == ["admin", "Bob"]
    assert store.read_bytes() == before


def test_an_embedded_service_gets_no_credential_and_doorward_takes_none(door):
    bob = sign_in(door, "bob")
    diverted = [
        ("/ui/sonarr/api/v3/series", {}),
        ("/service/ui/sonarr/", {}),
        ("/initialize.json", {}),
        ("/api/logs", {"Referer": f"{door.url}/ui/sonarr/"}),
        ("/api/v3/series", {"Cookie": "dumb_ui_service=sonarr"}),
    ]
    for path, headers in diverted:
        assert "authorization" not in bob.get(door.url + path, headers=headers).json()["headers"], path
    beside_frame = bob.get(f"{door.url}/api/config/", headers={"Cookie": "dumb_ui_service=sonarr"})
    credential = beside_frame.json()["headers"]["authorization"]
    assert http().get(f"{door.url}/api/logs", headers={"Authorization": credential}).status_code == 401


def test_a_new_account_gets_a_row_that_follows_it(door, store):
    door.add("carol", "viewer")
    assert user_at_backend(door, sign_in(door, "carol")) == "carol"
    assert not bcrypt.checkpw(PASSWORD.encode(), rows(store)["carol"]["password"].encode())
    door.run("user", "disable", "carol")
    eventually(lambda: rows(store)["carol"]["disabled"])
    door.run("user", "enable", "carol")
    eventually(lambda: not rows(store)["carol"]["disabled"])

    assert sign_in(door, "admin").delete(f"{door.url}/api/auth/users/bob").ok
    eventually(lambda: rows(store)["Bob"] == {"username": "Bob", "password": HASH, "disabled": True})
    assert json.loads(store.read_text())["oidc"] == {"kept": 1}
    assert store.stat().st_mode & 0o777 == 0o640


def test_a_row_of_the_same_name_waits_for_a_link(start, store):
    door = start().add("bob")
    bob = sign_in(door, "bob")
    assert bob.get(f"{door.url}/api/config/").status_code == 403
    door.run("user", "link", "bob", "--dialect", "dumb", "--backend", store)
    assert user_at_backend(door, bob) == "Bob"


def test_a_fresh_install_is_set_up_and_can_be_opened(start, store):
    store.write_text(json.dumps({"enabled": False, "users": [], "jwt_secret": SECRET}))
    door = start()
    admin = sign_in(door, "admin", "setup")
    assert admin.get(f"{door.url}/api/config/").ok
    assert list(rows(store)) == ["admin"]
    assert admin.post(f"{door.url}/api/auth/disable").ok
    assert "authorization" not in http().get(f"{door.url}/api/config/").json()["headers"]


def test_sign_in_is_not_switched_off_while_dumb_checks_for_itself(door):
    refusal = sign_in(door, "admin").post(f"{door.url}/api/auth/disable")
    assert refusal.status_code == 400
    assert "users.json" in refusal.json()["detail"]
    assert http().get(f"{door.url}/api/auth/status").json()["enabled"]


UNUSABLE = [
    None,
    "",
    "[]",
    json.dumps({"users": {}, "jwt_secret": SECRET}),
    json.dumps({"users": [{"name": "a"}], "jwt_secret": SECRET}),
    json.dumps({"users": []}),
    json.dumps({"enabled": True, "mode": "oidc", "users": [], "jwt_secret": SECRET}),
]


@pytest.mark.parametrize("text", UNUSABLE)
def test_a_store_that_is_missing_or_of_unknown_shape_is_named_and_not_written(start, store, text):
    store.unlink()
    if text is not None:
        store.write_text(text)
    door = start().add("carol")
    refusal = sign_in(door, "carol").get(f"{door.url}/api/config/")
    assert refusal.status_code == 503
    assert "user store" in refusal.json()["detail"]
    assert "users.json" in door.log
    assert (store.read_text() if store.exists() else None) == text
