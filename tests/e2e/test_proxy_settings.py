"""An app's settings, and clients' habits, behind four real proxies that run the snippet that Doorward prints."""

import base64
import json
import socketserver
import subprocess
import threading
from http.client import HTTPConnection

import jwt
import pytest
from harness import NO_LIMIT, PASSWORD, Doorward, Echo, eventually, free_port, serve_in_thread
from test_proxies import PROXIES, start_proxy

FRIEND = "http://friend.test"
BROWSER = {"User-Agent": "Mozilla/5.0 (X11; Linux x86_64)"}


class App(Echo):
    def do_OPTIONS(self):
        self.send_response(200)
        self.send_header("access-control-allow-origin", self.headers["origin"])
        self.send_header("access-control-allow-headers", "x-saw-cookie" if self.headers["cookie"] else "content-type")
        self.send_header("x-private", "1")
        self.send_header("content-length", "7")
        self.end_headers()
        self.wfile.write(b"private")

    def do_GET(self):
        if self.path != "/moved":
            return self.answer()
        self.send_response(302)
        self.send_header("location", f"{self.server.url}/there")
        self.send_header("content-length", "0")
        self.end_headers()


def send(port, host, target, headers=None, method="GET"):
    """Sends the target exactly as it is written. `seen` holds the headers that the app got, if it was reached."""
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, target, None, {"Host": host} | (headers or {}))
    reply = connection.getresponse()
    reply.text = reply.read().decode()
    reply.json = json.loads(reply.text) if "json" in reply.getheader("content-type", "") else {}
    reply.seen = reply.json.get("headers")
    connection.close()
    return reply


def make_key(server, host):
    api = server.api()
    api.headers["Host"] = host
    token = api("POST /auth/login", login="alice", password=PASSWORD)["access_token"]
    api.headers["Authorization"] = f"Bearer {token}"
    return api("POST /api-keys/", name="test")["key"]


class Front:
    """Clients name port 8080, which is mapped to the one that the proxy listens on."""

    def __init__(self, name, folder, upstream, socket_path):
        self.name, self.port, self.upstream = name, free_port(), upstream
        config = f"""public_url = "http://auth.test:8080"
            trusted_proxies = ["127.0.0.1"]
            {NO_LIMIT}
            [[app]]
            name = "wild"
            host = "*.wild.test"
            upstream = "{upstream}"
            rule = [{{ allow = "anyone" }}]
            [[app]]
            name = "exact"
            host = "a.wild.test"
            upstream = "{upstream.replace("127.0.0.1", "localhost")}"
            [[app]]
            name = "plain"
            host = "plain.test:8080"
            upstream = "{upstream}"
            allowed_origins = ["{FRIEND}"]
            [[app]]
            name = "mapped"
            host = "mapped.test"
            upstream = "{upstream}"
            identity_headers = {{ "X-WEBAUTH-USER" = "user", "Caller-Mail" = "email", "Caller-Groups" = "groups" }}
            request_headers = {{ Authorization = "Basic YTpi", "App-Token" = "fixed" }}
            rule = [{{ path = "/public/*", allow = "anyone" }}]
            [[app]]
            name = "signed"
            host = "signed.test"
            upstream = "{upstream}"
            identity_headers = {{ "Caller-Jwt" = "jwt" }}
            rule = [{{ path = "/public/*", allow = "anyone" }}]
            [[app]]
            name = "inside"
            host = "inside.test"
            upstream = "{upstream}"
            preserve_host = false
            [[app]]
            name = "socket"
            host = "socket.test"
            upstream = "unix:{socket_path}"
        """
        self.server = Doorward(folder, config=config).add("alice")
        ports = ["--port", self.port, "--map-port", f"8080:{self.port}", "--listen", f"127.0.0.1:{self.server.port}"]
        self.printed = self.server.run("snippet", name, "--bind", "127.0.0.1", *ports)
        self.proxy = start_proxy(name, self.printed.stdout, self.port, folder)
        eventually(lambda: self.send("b.wild.test", "/").status == 200)
        self.key = {"X-API-Key": make_key(self.server, "auth.test:8080")}

    def send(self, host, *request):
        return send(self.port, f"{host}:8080", *request)


@pytest.fixture(scope="module")
def upstreams(tmp_path_factory):
    path = tmp_path_factory.mktemp("socket") / "app.sock"
    on_socket = socketserver.ThreadingUnixStreamServer(str(path), Echo)
    on_socket.daemon_threads = True
    threading.Thread(target=on_socket.serve_forever, daemon=True).start()
    on_port = serve_in_thread(App)
    yield on_port.url, path
    on_port.shutdown()
    on_socket.shutdown()


@pytest.fixture(scope="module", params=PROXIES[1:])
def front(request, tmp_path_factory, upstreams):
    front = Front(request.param, tmp_path_factory.mktemp(request.param), *upstreams)
    yield front
    front.proxy.stop()
    front.server.stop()


def test_behind_a_port_mapping_every_address_keeps_the_outer_port(front):
    for host in ("plain.test", "a.wild.test"):
        location = front.send(host, "/x", {"Accept": "text/html"}).getheader("location")
        assert location == f"http://auth.test:8080/_doorward/login?next=http%3A%2F%2F{host}%3A8080%2Fx"
        assert front.send(host, "/", front.key).seen["host"] == f"{host}:8080"
    assert front.send("auth.test", "/_doorward/login").status == 200


def test_a_long_address_reaches_the_sign_in_page(front):
    target = "/?" + "a=%22&/" * 1100
    location = front.send("plain.test", target, {"Accept": "text/html"}).getheader("location")
    page = front.send("auth.test", location.removeprefix("http://auth.test:8080"))
    assert page.status == 200 and page.text.count("a=%22") == 1100


def test_a_wildcard_takes_one_label_and_an_exact_host_wins(front):
    assert front.send("b.wild.test", "/").seen["host"] == "b.wild.test:8080"
    assert front.send("a.wild.test", "/").status == 401
    for host in ("wild.test", "c.b.wild.test", "A.wild.test", "a.wild.test."):
        assert front.send(host, "/").seen is None


def test_only_a_client_that_is_no_browser_is_challenged_and_just_once(front):
    def challenges(headers):
        reply = front.send("plain.test", "/", headers)
        assert reply.status == 401
        return [value.split()[0] for value in reply.headers.get_all("www-authenticate", [])]

    assert challenges({"User-Agent": "git/2.39"}) == ["Basic"]
    signs = [BROWSER, {"Origin": FRIEND}, {"Sec-Fetch-Mode": "cors"}, {"X-Requested-With": "XMLHttpRequest"}]
    assert [sign for sign in signs if "Basic" in challenges(sign)] == []
    basic = base64.b64encode(f"alice:{front.key['X-API-Key']}".encode()).decode()
    assert front.send("plain.test", "/", {"Authorization": f"Basic {basic}"}).seen["remote-user"] == "alice"


def test_a_listed_origin_gets_cors_headers_and_nothing_else(front):
    question = {"Origin": FRIEND, "Access-Control-Request-Method": "PUT", "Cookie": "own=1"}
    answer = front.send("plain.test", "/api", question, "OPTIONS")
    assert (answer.status, answer.text, answer.getheader("x-private")) == (204, "", None)
    assert answer.getheader("access-control-allow-origin") == FRIEND
    assert answer.getheader("access-control-allow-headers") == "content-type"
    for headers in (question | {"Origin": "http://friend-test"}, {"Origin": FRIEND}):
        assert front.send("plain.test", "/api", headers, "OPTIONS").status == 401
    refusal = front.send("plain.test", "/api", {"Origin": FRIEND})
    assert (refusal.status, refusal.getheader("access-control-allow-origin")) == (401, FRIEND)
    assert refusal.getheader("access-control-allow-credentials") == "true"


def test_a_query_with_raw_quotes_passes(front):
    target = '/api/v1/query?query=up{job="a"}'
    assert front.send("plain.test", target, front.key).json["target"] == target
    assert front.send("plain.test", target).status == 401


def test_mapped_headers_are_ours_or_absent(front):
    names = ["x-webauth-user", "caller-mail", "caller-groups", "authorization", "app-token"]
    forged = dict.fromkeys([*names, "caller_mail", "app.token"], "forged")
    seen = front.send("mapped.test", "/", forged | front.key | {"Connection": "App-Token, Caller-Mail"}).seen
    assert [seen.get(name) for name in names] == ["alice", "alice@example.com", None, "Basic YTpi", "fixed"]
    assert "forged" not in seen.values()
    assert set(front.send("mapped.test", "/public/", forged).seen) & set(forged) == set()
    assert front.send("plain.test", "/", front.key | {"App-Token": "own"}).seen["app-token"] == "own"


def test_an_app_verifies_its_jwt_with_the_keys_on_its_own_host(front):
    forged = {"Caller-Jwt": "forged", "Caller_Jwt": "forged"}
    seen = front.send("signed.test", "/", forged | front.key).seen
    assert "forged" not in seen.values()
    token = seen["caller-jwt"]
    keys = jwt.PyJWKSet.from_dict(front.send("signed.test", "/_doorward/jwks.json").json)
    key = keys[jwt.get_unverified_header(token)["kid"]]
    claims = jwt.decode(token, key, ["RS256"], audience="signed", issuer="http://auth.test:8080")
    assert claims["preferred_username"] == "alice"
    assert "forged" not in front.send("signed.test", "/public/", forged).seen.values()


def test_an_app_that_wants_its_own_host_gets_its_own_origin_and_no_other(front):
    outside = "http://inside.test:8080"
    seen = front.send("inside.test", "/", front.key | {"Origin": outside, "Referer": f"{outside}/a"}).seen
    assert f"http://{seen['host']}" == seen["origin"] == front.upstream
    assert (seen["referer"], seen["x-forwarded-host"]) == (f"{front.upstream}/a", "inside.test:8080")
    assert front.send("inside.test", "/", front.key | {"Origin": FRIEND}).seen["origin"] == FRIEND
    assert {"origin", "referer", "destination"} & set(front.send("inside.test", "/", front.key).seen) == set()
    if front.name in ("nginx", "caddy"):
        assert front.send("inside.test", "/moved", front.key).getheader("location") == f"{outside}/there"


def test_an_app_on_a_unix_socket_is_reached(front):
    assert front.send("socket.test", "/", front.key).seen["remote-user"] == "alice"
    assert front.send("socket.test", "/").status == 401
    assert ("through Doorward" in front.printed.stderr) == (front.name == "traefik")


@pytest.mark.parametrize("name", PROXIES[1:])
def test_an_h2c_app_is_reached_over_http2(name, serve, own, tls, tmp_path):
    inner, port = free_port(), free_port()
    (tmp_path / "app").mkdir()
    site = f"server {{ listen 127.0.0.1:{inner} http2; return 200 '$server_protocol $http_remote_user'; }}"
    own(start_proxy("nginx", site, inner, tmp_path / "app"))
    server = serve(config=f"upstream = 'h2c://127.0.0.1:{inner}'\ntrusted_proxies = ['127.0.0.1']").add("alice")
    options = ["--port", port, "--bind", "127.0.0.1", "--certificate", tls.certificate, "--key", tls.key]
    snippet = server.run("snippet", name, *options, "--listen", f"127.0.0.1:{server.port}").stdout
    own(start_proxy(name, snippet, port, tmp_path))
    key = make_key(server, "localhost")
    curl = ["curl", "-s", "--noproxy", "*", "--cacert", tls.ca, "-w", " %{http_version}", "-H", f"X-API-Key: {key}"]
    curl.append(f"https://localhost:{port}/")
    eventually(lambda: subprocess.run(curl, capture_output=True, text=True).stdout == "HTTP/2.0 alice 2")
