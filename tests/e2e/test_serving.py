"""HTTPS, reloading, explaining, and the embedded example."""

import signal
import subprocess
from http.client import HTTPConnection

import certificates
from harness import PASSWORD, TARGET, Process, eventually, free_port, http, sign_in
from playwright.sync_api import expect


def test_https_with_http2_and_a_certificate_that_is_replaced(serve, echo, page, tmp_path):
    files = certificates.make(tmp_path)
    server = serve(
        "--upstream", echo, config=f"[tls]\ncertificate = '{files.certificate}'\nkey = '{files.key}'", ca=files.ca
    ).add("alice")
    page.goto(server.url)
    sign_in(page, "alice")
    expect(page.locator("body")).to_contain_text('"x-forwarded-proto": "https"')
    assert page.evaluate("performance.getEntriesByType('navigation')[0].nextHopProtocol") == "h2"
    assert (
        page.evaluate("new Promise(done => new WebSocket('/ws').onmessage = message => done(message.data))") == "alice"
    )
    assert all(cookie["secure"] for cookie in page.context.cookies())
    assert "speaks HTTPS" in http().get(f"http://127.0.0.1:{server.port}").text

    certificates.make(tmp_path)
    assert server.probe("healthz") is None
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: server.probe("healthz") == 200)
    subprocess.run(["cp", certificates.make(tmp_path / "other").key, files.key], check=True)
    assert "does not go with" in server.run("check", check=False).stderr


def test_sighup_changes_rules_on_an_open_connection_and_a_bad_file_changes_nothing(serve, echo):
    app = f"[[app]]\nname = 'a'\nupstream = '{echo}'\n"
    server = serve(config=app)
    connection = HTTPConnection("127.0.0.1", server.port)

    def status_after(config, logged):
        (server.folder / "doorward.toml").write_text(config)
        before = server.log.count(logged)
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: server.log.count(logged) > before)
        connection.request("GET", "/x")
        connection.auto_open = False
        with connection.getresponse() as reply:
            return reply.read() and reply.status

    assert status_after(app, "reloaded") == 401
    assert status_after(app + "rule = [{ path = '/x', allow = 'anyone' }]", "reloaded") == 200
    assert status_after(app + "rule = [{ path = '/x', alow = 'nobody' }]", "did you mean allow?") == 200


def test_explain_names_the_rule_and_check_warns_of_a_dead_one(serve):
    rules = "[{ path = '/admin/*', min_role = 'org_admin' }, { path = '/admin/help', allow = 'anyone' }]"
    server = (
        serve(config=f"[[app]]\nname = 'wiki'\nhost = 'wiki.lan'\nrule = {rules}").add("alice").add("bob", "viewer")
    )
    for name, verdict in [("alice", "Allowed"), ("bob", "Refused: They are told: Your role")]:
        told = server.run("explain", "https://wiki.lan/admin/help?x", "--user", name).stdout
        assert "wiki" in told and "rule 1, /admin/*: signed-in; min_role org_admin" in told and verdict in told
    assert "No app" in server.run("explain", "https://other.lan/", check=False).stderr
    assert "rule 2 (/admin/help) can never match" in server.run("check").stdout


def test_the_embedded_example(own, page, tmp_path):
    port = free_port()
    example = own(Process([TARGET / "debug/examples/embedded", f"127.0.0.1:{port}"], port, tmp_path))
    page.goto(eventually(lambda: example.log).split()[1])
    page.get_by_label("Username").fill("alice")
    page.get_by_label("Password", exact=True).fill(PASSWORD)
    page.get_by_label("Repeat the password").fill(PASSWORD)
    page.keyboard.press("Enter")
    expect(page.locator("body")).to_have_text("Hello, alice. You are a super_admin.")
