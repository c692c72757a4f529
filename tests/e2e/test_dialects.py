"""The dialects, as browsers meet them."""

import base64
import subprocess
import sys
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler

import pytest
from harness import PASSWORD, ROOT, TARGET, command, http, serve_in_thread, sign_in, totp
from playwright.sync_api import expect


@pytest.fixture
def codex_frontend():
    """Codex-LB's own files from its wheel, served as a single-page app is."""
    folder = TARGET / "tools/codex-lb"
    if not (folder / "app/static/index.html").exists():
        download = ["download", "--quiet", "--no-deps", "--python-version", "3.13", "--only-binary=:all:"]
        subprocess.run([sys.executable, "-m", "pip", *download, "--dest", folder, "codex-lb==1.24.0"], check=True)
        with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
            wheel.extractall(folder, [name for name in wheel.namelist() if name.startswith("app/static/")])

    class Files(SimpleHTTPRequestHandler):
        def translate_path(self, path):
            return super().translate_path(path if "." in path or path.startswith("/api/") else "/index.html")

    server = serve_in_thread(partial(Files, directory=folder / "app/static"))
    yield server.url
    server.shutdown()


def test_codex_lbs_own_frontend_signs_in_with_password_and_code_and_out(serve, codex_frontend, page, tmp_path):
    server = serve("--dialect", "codex-lb", "--upstream", codex_frontend)
    owner, api = http(), f"{server.url}/api/dashboard-auth"
    owner.post(f"{api}/password/setup", json={"password": PASSWORD})
    setup = owner.post(f"{api}/totp/setup/start").json()
    (tmp_path / "qr.png").write_bytes(base64.b64decode(setup["qrCodeDataUrl"].removeprefix("data:image/png;base64,")))
    assert (
        subprocess.check_output(["zbarimg", "--nodbus", "-q", "--raw", tmp_path / "qr.png"], text=True).strip()
        == setup["otpauthUri"]
    )
    assert owner.post(f"{api}/totp/setup/confirm", json={"secret": setup["secret"], "code": totp(setup["secret"])}).ok

    def status():
        return page.evaluate("fetch('/api/accounts').then(reply => reply.status)")

    page.goto(server.url)
    page.locator("input[type=password]").fill(PASSWORD)
    page.keyboard.press("Enter")
    code = page.locator("input[data-input-otp]")
    expect(code).to_be_visible()
    assert status() == 401
    code.fill(totp(setup["secret"], 1))
    logout = page.get_by_role("button", name="Logout")
    expect(logout.or_(page.get_by_role("button", name="Verify")).first).to_be_visible()
    page.keyboard.press("Enter")
    expect(logout).to_be_visible()
    assert status() == 404
    logout.click()
    expect(page.locator("input[type=password]")).to_be_visible()
    assert status() == 401


def test_meshdash_pages_set_up_and_sign_in(serve, echo, page):
    server = serve("--dialect", "meshdash", "--upstream", echo)
    page.goto(f"http://mesh.lan:{server.port}/")
    page.get_by_label("Setup token").fill(server.setup_link.split("=")[1])
    page.get_by_label("Username").fill("alice")
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    expect(page.locator("body")).to_contain_text('"remote-user": "alice"')
    api = server.api("alice")
    secret = api("POST /auth/mfa/setup")["secret"]
    api("POST /auth/mfa/enable", code=totp(secret))
    page.reload()
    sign_in(page, "alice")
    page.get_by_label("Code").fill(totp(secret, 1))
    page.keyboard.press("Enter")
    expect(page.locator("body")).to_contain_text('"remote-user": "alice"')
    bridge = server.run("token", "bridge").stdout.strip()
    assert (
        http().get(server.url, headers={"Cookie": f"access_token=Bearer {bridge}"}).json()["headers"]["remote-user"]
        == "__c2_bridge__"
    )


def test_the_example_config_is_valid_and_public_mode_is_refused_with_it(tmp_path):
    example = ["--config", ROOT / "examples/five-dashboards.toml"]
    assert "meshdash" in command(tmp_path, "check", *example).stdout
    assert "exactly one app" in command(tmp_path, "serve", "--public", *example, check=False).stderr
