"""Mail through a real SMTP server, sent with the button on the admin page."""

import html
import re
import ssl

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from harness import PASSWORD, free_port, sign_in
from playwright.sync_api import expect

ACCEPTED = "The mail server accepted the test mail."


class Relay:
    """Takes a password with or without TLS, and notes what it saw."""

    def __init__(self, tls):
        self.port, self.passwords, self.mails = free_port(), [], []
        context = None
        if tls:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            context.load_cert_chain(tls.certificate, tls.key)
        options = {"tls_context": context, "authenticator": self.authenticate, "auth_require_tls": False}
        self.server = Controller(self, hostname="127.0.0.1", port=self.port, server_hostname="localhost", **options)
        self.server.start()

    def authenticate(self, server, session, envelope, mechanism, login):
        self.passwords.append((login.password, "tls" if session.ssl else "clear"))
        return AuthResult(success=login.password == b"pw", handled=False)

    async def handle_DATA(self, server, session, envelope):
        if envelope.rcpt_tos == ["nobody@example.com"]:
            return "550 no such mailbox"
        self.mails.append((session.host_name, "tls" if session.ssl else "clear"))
        return "250 OK"

    def stop(self):
        self.server.stop()


@pytest.fixture
def start(serve, tls):
    def start(url, link_base="http://nas.lan", env=None):
        config = f"[mail]\nsmtp_url = '{url}'\nfrom = 'doorward@example.com'\nlink_base = '{link_base}'"
        return serve(config=config, env=env).add("alice")

    return start


def send_test(server, to="alice@example.com", name="alice"):
    client = server.signed_in(name)
    fields = {"csrf": client.cookies["doorward_form"], "email": to, "sure": "yes", "current_password": PASSWORD}
    reply = client.post(f"{server.url}/_doorward/admin/mail", data=fields)
    said = re.findall(r'role="(?:status|alert)">(.*?)</p>', reply.text, re.S)
    return html.unescape(said[0]) if said else reply.status_code


def test_the_button_sends_a_mail_and_the_password_waits_for_starttls(start, own, tls, page):
    relay = own(Relay(tls))
    server = start(f"smtp://user:pw@127.0.0.1:{relay.port}", env={"SSL_CERT_FILE": str(tls.ca)})
    page.goto(f"{server.url}/_doorward/admin")
    sign_in(page, "alice")
    page.get_by_role("link", name="Mail", exact=True).click()
    expect(page.get_by_label("Send to")).to_have_value("alice@example.com")
    page.get_by_role("button", name="Send a test mail").click()
    page.get_by_label("Your password").fill(PASSWORD)
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_have_text(ACCEPTED)
    assert relay.passwords == [(b"pw", "tls")]
    assert relay.mails == [("nas.lan", "tls")]


def test_no_password_goes_to_a_server_whose_certificate_is_not_trusted(start, own, tls):
    relay = own(Relay(tls))
    assert "set mail.ca" in send_test(start(f"smtp://user:pw@127.0.0.1:{relay.port}"))
    assert relay.passwords == relay.mails == []


def test_without_a_password_an_untrusted_certificate_stops_no_mail(start, own, tls):
    relay = own(Relay(tls))
    server = start(f"smtp://127.0.0.1:{relay.port}", link_base="http://192.168.1.2:8000")
    assert send_test(server) == ACCEPTED
    assert relay.mails == [("example.com", "clear")]
    assert "550" in send_test(server, "nobody@example.com")
    assert send_test(server.add("olga", "org_admin"), name="olga") == 403
    assert len(relay.mails) == 1


def test_a_server_without_starttls_is_still_used(start, own):
    relay = own(Relay(None))
    server = start(f"smtp://user:pw@127.0.0.1:{relay.port}/gate.example.org")
    assert send_test(server) == ACCEPTED
    assert relay.mails == [("gate.example.org", "clear")]
    assert "password goes in clear" in server.log


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("smtp://user:wrong@127.0.0.1:{relay}", "name and password in smtp_url: permanent error (535)"),
        ("smtps://127.0.0.1:{relay}", "?tls=required"),
        ("smtp://127.0.0.1:{closed}", "cannot connect to 127.0.0.1"),
    ],
)
def test_the_button_names_what_went_wrong(start, own, url, cause):
    relay = own(Relay(None))
    assert cause in send_test(start(url.format(relay=relay.port, closed=free_port())))
