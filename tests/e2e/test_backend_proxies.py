"""A backend's credential behind the built-in proxy and four real ones, each run on the snippet that Doorward prints."""

import json
import sqlite3
from http.client import HTTPConnection

import jwt
import pytest
from harness import NO_LIMIT, Doorward, eventually, free_port
from test_proxies import PROXIES, start_proxy

KEY = "k" * 64


class Front:
    """MeshDash, which takes its credential as a cookie, and DUMB, which takes it as a Bearer token."""

    def __init__(self, name, folder, upstream):
        self.port, self.proxy = free_port(), None
        (folder / ".mesh-dash_config").write_text(f"AUTH_SECRET_KEY={KEY}\n")
        with sqlite3.connect(folder / "meshtastic_data.db") as database:
            database.execute(
                "CREATE TABLE users (id INTEGER PRIMARY KEY, username TEXT UNIQUE, hashed_password TEXT,"
                " disabled BOOLEAN DEFAULT FALSE, role INTEGER DEFAULT 1)"
            )
            database.execute("INSERT INTO users (username, role) VALUES ('root', 0)")
        users = [{"username": "root", "password": "x", "disabled": False}]
        (folder / "users.json").write_text(json.dumps({"enabled": True, "jwt_secret": KEY, "users": users}))
        config = f"""public_url = "http://auth.test:{self.port}"
            trusted_proxies = {[] if name == "built-in" else ["127.0.0.1"]}
            {NO_LIMIT}
            [[app]]
            name = "mesh"
            host = "mesh.test:{self.port}"
            upstream = "{upstream}"
            dialect = "meshdash"
            backend = "."
            [[app]]
            name = "dumb"
            host = "dumb.test:{self.port}"
            upstream = "{upstream}"
            dialect = "dumb"
            backend = "users.json"
        """
        self.server = Doorward(folder, config=config, port=self.port if name == "built-in" else None).add("alice")
        if name != "built-in":
            listen = f"127.0.0.1:{self.server.port}"
            snippet = self.server.run("snippet", name, "--bind", "127.0.0.1", "--listen", listen).stdout
            self.proxy = start_proxy(name, snippet, self.port, folder)
            eventually(lambda: self.send("auth.test", "/_doorward/healthz")[0] == 200)
        api = self.server.api()
        api.headers["Host"] = f"auth.test:{self.port}"
        token = api("POST /auth/login", login="alice", password="Correct-horse-9")["access_token"]
        api.headers["Authorization"] = f"Bearer {token}"
        self.key = {"X-API-Key": api("POST /api-keys/", name="test")["key"]}

    def send(self, host, target, headers=None):
        """The status, and the reply's headers and body as one text."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=30)
        connection.request("GET", target, None, {"Host": f"{host}:{self.port}"} | (headers or {}))
        reply = connection.getresponse()
        answer = reply.status, str(reply.headers), reply.read().decode()
        connection.close()
        return answer

    def seen_by_app(self, host, target, headers):
        status, _, body = self.send(host, target, headers)
        assert status == 200, body
        return json.loads(body)["headers"]


@pytest.fixture(scope="module", params=PROXIES)
def front(request, tmp_path_factory, echo):
    front = Front(request.param, tmp_path_factory.mktemp(request.param), echo)
    yield front
    for process in filter(None, [front.proxy, front.server]):
        process.stop()


def subject(token):
    return jwt.decode(token, KEY, ["HS256"])["sub"]


def test_a_bearer_credential_replaces_the_clients_own(front):
    for own in [{}, {"Authorization": "Bearer forged"}]:
        seen = front.seen_by_app("dumb.test", "/api/config/", front.key | own)
        assert subject(seen["authorization"].removeprefix("Bearer ")) == "alice"
        assert not any("secret" in name or name == "x-api-key" for name in seen)


def test_a_cookie_credential_replaces_the_clients_own_and_cannot_be_dropped(front):
    forged = {"Cookie": 'theme=dark; access_token="Bearer forged"'}
    for own in [{}, forged, forged | {"Connection": "cookie"}]:
        cookies = front.seen_by_app("mesh.test", "/api/nodes", front.key | own)["cookie"]
        assert cookies.count("access_token") == 1
        assert subject(cookies.split('"Bearer ')[1].split('"')[0]) == "alice"
        assert own != forged or "theme=dark" in cookies


def test_strangers_and_embedded_services_get_none(front):
    assert not front.seen_by_app("dumb.test", "/_nuxt/entry.js", {}).get("authorization")
    assert not front.seen_by_app("dumb.test", "/ui/sonarr/", front.key).get("authorization")


def test_a_client_that_asks_a_verify_route_gets_none(front):
    question = {"X-Original-URL": f"http://dumb.test:{front.port}/api/config/", "X-Original-Method": "GET"}
    for target in ["/_doorward/verify/nginx", "/_doorward-verify", "/_doorward/verify/envoy/api/config/"]:
        _, headers, _ = front.send("dumb.test", target, front.key | question)
        assert "Bearer ey" not in headers
