"""One list of scenarios behind the built-in proxy and four real ones, each run on the snippet that Doorward prints."""

import base64
import json
import os
import signal
import socket
import subprocess
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest
import websocket
from harness import NO_LIMIT, PASSWORD, Doorward, Process, command, eventually, free_port, http, sign_in
from playwright.sync_api import expect

PROXIES = ["built-in", "nginx", "caddy", "traefik", "envoy"]


def start_proxy(name, snippet, port, folder):
    file = folder / {"nginx": "site.conf", "caddy": "Caddyfile", "traefik": "dynamic.yml", "envoy": "envoy.yaml"}[name]
    file.write_text(("{\nadmin off\nauto_https off\n}\n" if name == "caddy" else "") + snippet)
    temporary = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {temporary} include {file}; }}"
    )
    entry_points = [line.split()[1] for line in snippet.splitlines() if "--entrypoints" in line]
    run = {
        "nginx": ["nginx", "-e", "stderr", "-c", folder / "nginx.conf"],
        "caddy": ["caddy", "run", "--config", file],
        "traefik": [
            "traefik",
            *entry_points,
            f"--providers.file.filename={file}",
            "--global.checkNewVersion=false",
            "--global.sendAnonymousUsage=false",
        ],
        "envoy": ["envoy", "-c", file, "--disable-hot-restart", "--concurrency", "1", "--log-level", "warn"],
    }[name]
    return Process(
        run, port, folder, {"HOME": str(folder), "XDG_DATA_HOME": str(folder), "XDG_CONFIG_HOME": str(folder)}
    )


class Front:
    """Doorward as people reach it: through the proxy's port, by any host name."""

    def __init__(self, name, folder, backend):
        self.name, self.port, self.proxy = name, free_port(), None
        config = f"""public_url = "http://auth.test:{self.port}"
            trusted_proxies = {[] if name == "built-in" else ["127.0.0.1"]}
            {NO_LIMIT}
            [[app]]
            name = "one"
            host = "one.test:{self.port}"
            upstream = "{backend}"
            rule = [{{ path = "/public/*", allow = "anyone" }}, {{ path = "/admin/*", min_role = "org_admin" }},
                    {{ path = "/lan/*", allow = "anyone", networks = ["198.51.100.0/24"] }}]
            [[app]]
            name = "two"
            host = "two.lan:{self.port}"
            upstream = "{backend}"
            [[app]]
            name = "dumb"
            host = "dumb.lan:{self.port}"
            upstream = "{backend}"
            dialect = "dumb"
            [[app]]
            name = "tools"
            host = "tools.lan:{self.port}"
            upstream = "{backend}"
            oauth = true
            [[client]]
            id = "cli"
            redirect_uris = ["http://127.0.0.1/callback"]
        """
        self.server = (
            Doorward(folder, config=config, port=self.port if name == "built-in" else None)
            .add("alice")
            .add("bob", "viewer")
        )
        self.server.run("app", "add", "stored", "--host", f"stored.lan:{self.port}", "--upstream", backend)
        if name != "built-in":
            snippet = self.server.run(
                "snippet", name, "--bind", "127.0.0.1", env={"DOORWARD_LISTEN": f"127.0.0.1:{self.server.port}"}
            )
            self.proxy = start_proxy(name, snippet.stdout, self.port, folder)
            eventually(lambda: self.send("/public/").status == 200)

    def send(self, target, headers=None, method="GET", host="one.test", body=None, form=None):
        """Sends the target exactly as it is written. `json` is what the backend saw, if it was reached."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=30)
        headers = (
            {"Host": f"{host}:{self.port}"} | ({"Content-Type": "application/json"} if body else {}) | (headers or {})
        )
        connection.request(method, target, urlencode(form) if form else body and json.dumps(body), headers)
        reply = connection.getresponse()
        reply.text = reply.read().decode()
        reply.json = json.loads(reply.text) if "json" in reply.getheader("content-type", "") else {}
        connection.close()
        return reply

    def api(self, path, token=None, **body):
        return self.send(
            f"/_doorward/api/v1{path}", token and {"Authorization": f"Bearer {token}"}, "POST", "auth.test", body
        ).json

    def cookie(self, page, name):
        page.goto(f"http://one.test:{self.port}/")
        sign_in(page, name)
        expect(page.locator("body")).to_contain_text("remote-user")
        return {
            "Cookie": f"doorward_session={[it for it in page.context.cookies(page.url) if it['name'] == 'doorward_session'][0]['value']}"
        }


@pytest.fixture(scope="module", params=PROXIES)
def front(request, tmp_path_factory, echo):
    front = Front(request.param, tmp_path_factory.mktemp("proxy"), echo)
    yield front
    for process in filter(None, [front.proxy, front.server]):
        process.stop()


def test_one_sign_in_opens_two_hosts_and_one_sign_out_closes_both(front, page):
    address = f"http://one.test:{front.port}/a%20b?x=1&y=%26z"
    page.goto(address)
    assert page.url.startswith("http://auth.test")
    sign_in(page, "bob")
    expect(page).to_have_url(address)
    assert page.goto(f"http://one.test:{front.port}/admin/").status == 403
    expect(page.get_by_role("heading")).to_have_text("You cannot open this")
    assert page.goto(f"http://two.lan:{front.port}/").json()["headers"]["remote-user"] == "bob"
    page.goto(f"http://two.lan:{front.port}/_doorward/logout")
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("status")).to_have_text("You are signed out.")
    for host in ("one.test", "two.lan"):
        page.goto(f"http://{host}:{front.port}/")
        expect(page.get_by_role("heading")).to_have_text("Sign in")


def test_a_script_gets_401_and_a_public_path_is_open(front):
    for method in ("GET", "POST"):
        reply = front.send("/api", method=method, body={"a": 1} if method == "POST" else None)
        assert (reply.status, reply.json["error"]["code"]) == (401, 401)
    assert front.send("/public/x?y=1", method="POST", body={"a": 1}).json["target"] == "/public/x?y=1"
    assert "headers" not in front.send("/public/", host="unknown.test").json


def test_no_header_of_the_client_is_believed(front, page):
    names = [
        "Remote-User",
        "Remote-Groups",
        "Remote-Scopes",
        "Remote_User",
        "Remote.Email",
        "Remote-Email",
        "X-Rewrite-URL",
        "X-Forwarded-User",
        "X-Real-IP",
        "X-Remote-User",
        "X_Remote-User",
        "X.Remote_User",
        "X-WEBAUTH-USER",
        "X_WEBAUTH_USER",
        "X-Auth-Request-User",
        "X-Forwarded-Preferred-Username",
        "X-authentik-username",
        "X-Pomerium-Claim-Email",
        "Cf-Access-Authenticated-User-Email",
        "Tailscale-User-Login",
        "X-Goog-Authenticated-User-Email",
        "X-Amzn-Oidc-Identity",
        "X-MS-CLIENT-PRINCIPAL",
        "OIDC_CLAIM_sub",
        "SSL-Client-S-DN",
        "X-Auth-User",
        "X.Auth.User",
    ]
    if front.name != "nginx":
        names += ["Remote-Unheard-Of", "X-Authentik-Unheard-Of"]
    forged, cookie = dict.fromkeys(names, "forged"), front.cookie(page, "bob")
    for target, headers in [("/public/", forged), ("/", forged | cookie)]:
        assert "forged" not in json.dumps(front.send(target, headers).json["headers"])
    assert front.send("/", cookie | {"Connection": "Remote-User"}).json["headers"]["remote-user"] == "bob"
    lies = {
        "X-Forwarded-Uri": "/public/",
        "X-Original-URL": f"http://one.test:{front.port}/public/",
        "X-Original-Method": "GET",
    }
    lies |= {"X-Forwarded-For": "198.51.100.1", "X-Forwarded-Host": f"one.test:{front.port}"}
    assert [front.send(target, lies).status for target in ("/", "/lan/")] == [401, 401]
    assert front.send("/public/", lies, host="two.lan").status == 401
    assert front.send("/_doorward/verify/nginx", lies).status == 403


def test_the_headers_of_an_apps_own_frontend_pass(front):
    own = {"x-auth-token": "own", "x-user-id": "own"} | ({} if front.name in ("nginx", "caddy") else {"x_own": "own"})
    seen = front.send("/public/", own).json["headers"]
    assert {name: seen.get(name) for name in own} == own
    assert [name for name in seen if name.startswith("x-doorward")] == []
    assert "proxy_headers_hash" not in (front.proxy or front.server).log


def test_a_socket_takes_a_key_that_may_write(front):
    token = front.api("/auth/login", login="bob", password=PASSWORD)["access_token"]
    reader, writer = (
        {"X-API-Key": front.api("/api-keys/", token, name=action, scopes=[f"app.one:{action}"])["key"]}
        for action in ("read", "write")
    )
    keyless = {"Connection": "Upgrade, X-Doorward-Upgrade", "Upgrade": "websocket"}
    handshake = keyless | {"Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==", "Sec-WebSocket-Version": "13"}
    assert [front.send("/ws", reader | upgrade).status for upgrade in (handshake, keyless)] == [403, 403]
    assert front.send("/ws", writer | handshake).status == 101
    other = front.send("/ws", reader | {"Connection": "Upgrade", "Upgrade": "SPDY/3.1"})
    assert other.status == 403 or "upgrade" not in other.json["headers"]
    assert front.send("/", reader | {"Connection": "Upgrade", "Upgrade": "h2c"}).status == 200


def test_the_app_keeps_its_own_credentials_and_never_sees_ours(front, page):
    cookie = front.cookie(page, "bob")
    assert "cookie" not in front.send("/", cookie).json["headers"]
    seen = front.send(
        "/", {"Cookie": f"own=1; {cookie['Cookie']}", "Authorization": "Bearer own", "X-API-Key": "own"}
    ).json["headers"]
    assert (seen["cookie"], seen["authorization"], seen["x-api-key"]) == ("own=1", "Bearer own", "own")
    assert front.send("/", cookie | {"Origin": "http://evil.test"}, "POST").status == 403


def test_no_path_trick_reaches_a_guarded_path(front, page):
    tricks = [
        "/public/../admin/",
        "/public/%2e%2e/admin/",
        "/public/..%2fadmin/",
        "//admin/",
        "/public/..;/admin/",
        "/%61dmin/",
    ]
    tricks += ["/public\\..\\admin/", "/admin/?/public/", "/_doorward/../admin/", "/ADMIN/"]
    for headers in ({}, front.cookie(page, "bob")):
        assert [trick for trick in tricks if "headers" in front.send(trick, headers).json] == []


def test_keys_and_tokens_work_in_each_form_and_end_at_once(front):
    token = front.api("/auth/login", login="bob", password=PASSWORD)["access_token"]
    key = front.api("/api-keys/", token, name="k", scopes=["app.one:read"])["key"]
    basic = base64.b64encode(f"any:{key}".encode()).decode()
    for headers in ({"X-API-Key": key}, {"Authorization": f"Bearer {key}"}, {"Authorization": f"Basic {basic}"}):
        seen = front.send("/", headers).json["headers"]
        assert seen["remote-scopes"] == "app.one:read" and not {"authorization", "x-api-key"} & set(seen)
        assert [front.send("/", headers, "POST").status, front.send("/", headers, host="two.lan").status] == [403, 403]
    pair = front.send("/api/auth/login", {}, "POST", "dumb.lan", {"username": "bob", "password": PASSWORD}).json
    bearer = {"Authorization": f"Bearer {pair['access_token']}"}
    assert front.send("/api/x", bearer, host="dumb.lan").json["headers"]["remote-user"] == "bob"
    front.api("/auth/logout-all", token)
    assert [front.send("/", {"X-API-Key": key}).status, front.send("/api/x", bearer, host="dumb.lan").status] == [
        401,
        401,
    ]


def test_a_websocket_needs_the_cookie_and_its_own_origin(front, page):
    def greeting(origin, headers):
        try:
            stream = socket.create_connection(("127.0.0.1", front.port))
            return websocket.create_connection(
                f"ws://one.test:{front.port}/ws", socket=stream, origin=origin, header=headers
            ).recv()
        except websocket.WebSocketBadStatusException as refusal:
            return refusal.status_code

    own, cookie = f"http://one.test:{front.port}", front.cookie(page, "bob")
    assert [greeting(own, cookie), greeting(own, {}), greeting("http://evil.test", cookie)] == ["bob", 401, 403]


def test_a_guest_link_opens_a_stored_app_and_its_cookie_stays_outside(front):
    def send(target, headers=None, method="GET"):
        return front.send(target, headers, method, "stored.lan")

    eventually(lambda: send("/shared/x").status == 401)
    link = json.loads(front.server.run("link", "add", "stored", "--path", "/shared", "--json").stdout)
    opened = send(link["url"].removeprefix(f"http://stored.lan:{front.port}"), {"Accept": "text/html"})
    assert opened.status == 303
    cookie = {"Cookie": opened.getheader("set-cookie").split(";")[0]}

    seen = send("/shared/x", cookie).json["headers"]
    assert seen["remote-user"] == link["guest"] and "cookie" not in seen
    assert send("/shared/x", {"Cookie": f"own=1; {cookie['Cookie']}"}).json["headers"]["cookie"] == "own=1"
    assert [send("/other", cookie).status, send("/shared/x", cookie, "POST").status] == [403, 403]
    front.server.run("link", "revoke", "stored", link["id"])
    eventually(lambda: send("/shared/x", cookie).status == 401)


def test_nothing_passes_while_doorward_is_down(front):
    front.server.stop()
    if front.proxy:
        assert front.send("/public/").status >= 500
    else:
        pytest.raises(ConnectionError, front.send, "/public/")
    front.server.start()
    eventually(lambda: front.send("/public/").status == 200)


@pytest.mark.parametrize("name", PROXIES[1:])
def test_each_snippet_also_serves_https_for_an_app_on_any_host(name, serve, own, echo, tls, tmp_path):
    port, server = free_port(), serve(config=f"upstream = '{echo}'\ntrusted_proxies = ['127.0.0.1']")
    options = ["--port", port, "--bind", "127.0.0.1", "--certificate", tls.certificate, "--key", tls.key]
    snippet = server.run("snippet", name, *options, env={"DOORWARD_LISTEN": f"127.0.0.1:{server.port}"}).stdout
    own(start_proxy(name, snippet, port, tmp_path))
    curl = [
        "curl",
        "-s",
        "--noproxy",
        "*",
        "--cacert",
        tls.ca,
        "-H",
        "Accept: text/html",
        "-o",
        os.devnull,
        "-w",
        "%{redirect_url}",
    ]
    wanted = f"https://localhost:{port}/_doorward/login?next=%2Fx"
    eventually(
        lambda: subprocess.run([*curl, f"https://localhost:{port}/x"], capture_output=True, text=True).stdout == wanted
    )


def test_serve_check_and_snippet_list_what_is_open_to_strangers(serve, echo, tmp_path):
    assert 'Nothing of the app "default" is open to strangers' in command(tmp_path, "check").stdout
    config = f"""[[app]]
        name = "closed"
        host = "closed.lan"
        [[app]]
        name = "dumb"
        host = "localhost"
        upstream = "{echo}"
        dialect = "dumb"
        rule = [{{ path = "/hook", methods = ["POST"], allow = "anyone" }}, {{ path = "/_fonts/*" }}]
    """
    server = serve(config=config)

    def reports():
        return [server.log, server.run("check").stdout, server.run("snippet", "caddy").stderr]

    for report in reports():
        assert 'Nothing of the app "closed" is open' in report
        assert "rule 1, POST /hook: anyone" in report and "/_nuxt/*" in report
        assert "/_fonts/*" not in report and "switched off" not in report
    assert http().post(f"{server.url}/api/auth/skip-setup", headers={"Host": "localhost"}).status_code == 200
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: all("switched off" in report for report in reports()))


def test_no_snippet_mixes_an_app_on_any_host_with_others(tmp_path):
    (tmp_path / "d.toml").write_text("app = [{ name = 'a', listen = '127.0.0.1:1' }, { name = 'b', host = 'b.lan' }]")
    assert "give each [[app]] a host" in command(tmp_path, "snippet", "envoy", "--config", "d.toml", check=False).stderr


def test_an_agent_finds_its_way_in_and_its_token_never_reaches_the_app(front, page):
    def oauth(endpoint, **form):
        kind = {"Content-Type": "application/x-www-form-urlencoded"}
        return front.send(
            f"/_doorward/oauth/{endpoint}", kind, "POST", "auth.test", form=form | {"client_id": "cli"}
        ).json

    origin = f"http://tools.lan:{front.port}"
    path = "/.well-known/oauth-protected-resource/mcp"
    refusal = front.send("/mcp", method="POST", host="tools.lan")
    assert refusal.status == 401
    assert refusal.getheader("www-authenticate").startswith(f'Bearer resource_metadata="{origin}{path}"')
    resource = front.send(path, host="tools.lan").json["resource"]
    assert resource == f"{origin}/mcp"

    codes = oauth("device", resource=resource, scope="app.tools:read")
    page.goto(codes["verification_uri_complete"])
    sign_in(page, "bob")
    page.get_by_role("button", name="Allow").click()
    expect(page.get_by_role("heading")).to_have_text("The device is signed in")
    grant_type = "urn:ietf:params:oauth:grant-type:device_code"
    token = oauth("token", grant_type=grant_type, device_code=codes["device_code"])["access_token"]

    bearer = {"Authorization": f"Bearer {token}"}
    reply = front.send("/mcp", bearer, host="tools.lan")
    assert reply.json["headers"]["remote-user"] == "bob" and token not in reply.text
    assert front.send("/mcp", bearer, host="two.lan").status == 401
    refusal = front.send("/mcp", bearer, "POST", "tools.lan")
    assert refusal.status == 403
    assert 'error="insufficient_scope"' in refusal.getheader("www-authenticate", "")
