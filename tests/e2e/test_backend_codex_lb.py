"""The whole real Codex-LB, from its package, behind the real binary."""

from http.server import BaseHTTPRequestHandler

import pytest
from harness import PASSWORD, TARGET, Process, command, eventually, free_port, http, serve_in_thread, sign_in, totp
from playwright.sync_api import expect

PROGRAM = TARGET / "tools/codex-lb-server/bin/codex-lb"
BEHIND_DOORWARD = {"CODEX_LB_DASHBOARD_AUTH_MODE": "disabled"}
DOORWARD_KEYS = {"CODEX_LB_PROXY_UNAUTHENTICATED_CLIENT_CIDRS": "127.0.0.1/32"}
OUTSIDE_CALLERS = ["TELEMETRY", "MODEL_REGISTRY", "USAGE_REFRESH", "AUTH_GUARDIAN", "RATE_LIMIT_RESET_CREDITS_REFRESH"]
OWN_KEY_PATHS = ["/v1/*", "/backend-api/*", "/api/codex/*", "/api/fleet/*"]

pytestmark = pytest.mark.skipif(
    not PROGRAM.exists(), reason="Codex-LB is not installed: scripts/test does that if it finds Python 3.13 or later"
)


class DeadEnd(BaseHTTPRequestHandler):
    """A web proxy that passes nothing on. Codex-LB's check for updates has no switch, and ends here."""

    def do_CONNECT(self):
        self.send_error(403)

    def log_message(self, *_):
        pass


@pytest.fixture
def codex_lb(own, tmp_path):
    """Starts Codex-LB on the test's one data folder, with no way to call out."""
    dead_end = serve_in_thread(DeadEnd)
    env = {f"CODEX_LB_{caller}_ENABLED": "false" for caller in OUTSIDE_CALLERS}
    env |= {"CODEX_LB_DATA_DIR": str(tmp_path / "codex-lb"), "HOME": str(tmp_path)}
    for name, value in {"http_proxy": dead_end.url, "https_proxy": dead_end.url, "no_proxy": "127.0.0.1"}.items():
        env |= {name: value, name.upper(): value}

    def start(settings):
        port = free_port()
        server = own(Process([PROGRAM, "--host", "127.0.0.1", "--port", port], port, tmp_path, env | settings))
        server.url = f"http://127.0.0.1:{port}"
        return server

    yield start
    dead_end.shutdown()


def status(page, path="/api/accounts"):
    return page.evaluate("path => fetch(path).then(reply => reply.status)", path)


def submit(page, button, fields):
    dialog = page.get_by_role("dialog")
    for label, value in fields.items():
        dialog.get_by_label(label, exact=True).fill(value)
    dialog.get_by_role("button", name=button).click()
    expect(dialog).to_be_hidden()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_first_run_and_each_sign_in_setting_of_its_settings_page(codex_lb, serve, page):
    server = serve("--dialect", "codex-lb", "--upstream", codex_lb(BEHIND_DOORWARD).url)
    page.goto(f"{server.url}/settings")
    press(page, "Set password")
    submit(page, "Set password", {"Password": PASSWORD})

    page.get_by_label("Dashboard session lifetime").fill("2")
    with page.expect_response(lambda reply: reply.request.method == "PUT") as saved:
        press(page, "Save lifetime")
    assert saved.value.json()["dashboardSessionTtlSeconds"] == 7200
    login = http().post(f"{server.url}/api/dashboard-auth/password/login", json={"password": PASSWORD})
    assert "Max-Age=7200;" in login.headers["set-cookie"]

    page.get_by_label("Enable guest access").click()
    expect(page.get_by_text("doorward user add").first).to_be_visible()
    expect(page.get_by_label("Enable guest access")).not_to_be_checked()

    with page.expect_response("**/totp/setup/start") as started:
        press(page, "Enable TOTP")
    secret = started.value.json()["secret"]
    submit(page, "Confirm setup", {"Verification code": totp(secret)})
    expect(page.get_by_text("TOTP is configured.")).to_be_visible()
    press(page, "Disable")
    submit(page, "Disable TOTP", {"TOTP code": totp(secret, 1)})
    expect(page.get_by_text("No TOTP configured.")).to_be_visible()

    press(page, "Remove")
    submit(page, "Remove password", {"Current password": PASSWORD})
    assert http().get(f"{server.url}/api/accounts").status_code == 200
    server.run("user", "passwd", "codex-lb", "--password-stdin", stdin=PASSWORD)
    eventually(lambda: http().get(f"{server.url}/api/accounts").status_code == 401)


def test_an_imported_install_from_another_machine_by_both_doors_and_a_key(codex_lb, serve, page, tmp_path):
    alone = codex_lb({})
    assert http().post(f"{alone.url}/api/dashboard-auth/password/setup", json={"password": "the old one"}).ok
    alone.stop()
    (tmp_path / "doorward").mkdir()
    command(tmp_path / "doorward", "import", "codex-lb", tmp_path / "codex-lb")
    server = serve("--dialect", "codex-lb", "--upstream", codex_lb(BEHIND_DOORWARD | DOORWARD_KEYS).url).add("alice")
    site = f"http://codex.lan:{server.port}"

    page.goto(f"{site}/settings")
    assert status(page) == 401
    page.get_by_label("Password").fill("the old one")
    page.keyboard.press("Enter")
    expect(page.get_by_text("Password is configured.")).to_be_visible()
    page.reload()
    expect(page.get_by_text("Password is configured.")).to_be_visible()
    assert status(page) == 200
    press(page, "Logout")
    expect(page.get_by_text("Enter your admin password")).to_be_visible()
    assert status(page) == 401

    page.goto(f"{site}/_doorward/login?next=/settings")
    sign_in(page, "alice")
    expect(page.get_by_text("Password is configured.")).to_be_visible()
    assert status(page) == 200

    key = server.api("alice")("POST /api-keys/", name="codex")["key"]
    models = f"{server.url}/v1/models"
    assert http().get(models, headers={"Authorization": f"Bearer {key}"}).json()["object"] == "list"
    assert http().get(models).status_code == 401


def test_its_own_keys_work_where_rules_leave_the_check_to_it(codex_lb, serve):
    config = f"[[app]]\nname = 'default'\ndialect = 'codex-lb'\nupstream = '{codex_lb(BEHIND_DOORWARD).url}'\n"
    config += "".join(f"[[app.rule]]\npath = '{path}'\nallow = 'anyone'\n" for path in OWN_KEY_PATHS)
    server = serve(config=config).add("alice")
    assert http().get(f"{server.url}/v1/models").status_code == 401
    alice = server.signed_in("alice")
    assert alice.put(f"{server.url}/api/settings", json={"apiKeyAuthEnabled": True}).json()["apiKeyAuthEnabled"]
    key = {"Authorization": "Bearer " + alice.post(f"{server.url}/api/api-keys/", json={"name": "cli"}).json()["key"]}

    for path in ["/v1/models", "/backend-api/codex/models", "/api/codex/usage", "/api/fleet/summary"]:
        assert http().get(server.url + path, headers=key).status_code == 200, path
        assert http().get(server.url + path).status_code == 401, path
    assert http().get(f"{server.url}/api/accounts", headers=key).status_code == 401
