"""A browser's scripts beside clients that wait for a password challenge."""

import json
import subprocess

import pytest
from harness import Echo, eventually, http, serve_in_thread
from keyboard import Visitor
from playwright.sync_api import expect


class WithCors(Echo):
    """An app that lets any origin call it."""

    def end_headers(self):
        self.send_header("Access-Control-Allow-Origin", self.headers.get("Origin", "null"))
        self.send_header("Access-Control-Allow-Credentials", "true")
        self.send_header("Access-Control-Allow-Headers", "content-type")
        super().end_headers()

    def do_OPTIONS(self):
        self.send_response(204)
        self.end_headers()


@pytest.fixture
def friend(echo):
    """Another port of the same host name, to which the browser sends the cookie."""
    return echo.replace("127.0.0.1", "nas.lan")


@pytest.fixture
def server(serve, friend):
    app = serve_in_thread(WithCors)
    rules = "[{ path = '/open', allow = 'anyone' }, { path = '/ops/*', groups = ['ops'] }]"
    config = f"[[app]]\nname = 'notes'\nupstream = '{app.url}'\nallowed_origins = ['{friend}']\nrule = {rules}"
    yield serve(config=config).add("alice")
    app.shutdown()


def test_a_fetch_over_plain_http_is_not_asked_for_a_password(server, page):
    page.goto(f"http://nas.lan:{server.port}/open")
    script = """async () => {
        const reply = await fetch("/api", { referrerPolicy: "no-referrer" });
        return [reply.status, reply.headers.get("www-authenticate")];
    }"""
    assert page.evaluate(script) == [401, "Bearer"]


def test_an_allowed_origin_posts_json_and_can_read_a_refusal(server, friend, page):
    app = f"http://nas.lan:{server.port}"
    script = """async (url) => {
        const headers = { "content-type": "application/json" };
        const reply = await fetch(url, { method: "POST", credentials: "include", headers, body: "{}" });
        return [reply.status, await reply.json()];
    }"""
    page.goto(friend)
    status, refusal = page.evaluate(script, f"{app}/api")
    assert (status, refusal["detail"]) == (401, "Sign in first.")
    Visitor(page, app).sign_in("alice")
    page.goto(friend)
    status, seen = page.evaluate(script, f"{app}/api")
    assert (status, seen["headers"]["remote-user"]) == (200, "alice")


def test_a_preflight_cannot_name_another_method_in_its_query(server, friend):
    asking = {"Origin": friend, "Access-Control-Request-Method": "POST"}
    for query, status in [("method=a", 204), ("_method=DELETE", 401), ("a=1&%5FMETHOD=put", 401)]:
        assert http().options(f"{server.url}/x?{query}", headers=asking).status_code == status


def test_an_app_password_is_copied_over_plain_http_and_answers_a_challenge(server, page):
    alice = Visitor(page, f"http://nas.lan:{server.port}").sign_in("alice")
    alice.open("/account/keys").sees("a password for an app on my phone or computer")
    alice.type(Device="Phone").press("Create password").confirm("Create the password")
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    field = page.get_by_label("Device")
    field.press("Control+v")
    key = field.input_value()
    assert key == alice.text("#key")

    # With --anyauth, curl sends nothing until it is asked.
    curl = ["curl", "--silent", "--noproxy", "*", "--anyauth", "--globoff", "--user", f"alice:{key}"]
    seen = json.loads(subprocess.check_output([*curl, f'{server.url}/q?query=up{{job="a"}}']))
    assert seen["target"] == "/q?query=up{job=%22a%22}"
    assert seen["headers"]["remote-scopes"] == "app.notes:read,app.notes:write"
    assert "authorization" not in seen["headers"]


def test_a_refusal_by_a_rule_is_logged_at_a_bounded_rate(server):
    alice = server.signed_in("alice")
    assert http().get(f"{server.url}/private").status_code == 401
    for _ in range(60):
        assert alice.get(f"{server.url}/ops/x?token=hunter2").status_code == 403
    eventually(lambda: "refused" in server.log)
    lines = [line for line in server.log.splitlines() if "refused" in line]
    assert len(lines) == 20
    assert all(part in lines[0] for part in ['user="alice"', 'path="/ops/x"', "rule 2", "certain users and groups"])
    assert "hunter2" not in server.log
