"""The local authority, with clients that really trust its root."""

import os
import re
import shutil
import socket
import ssl
import subprocess

import pytest
from harness import BINARY, PASSWORD, Process, command, eventually, free_port, http
from keyboard import Visitor
from test_pages import authenticator


class Node(Process):
    def __init__(self, folder, upstream):
        folder.mkdir(exist_ok=True)
        port, plain = free_port(), free_port()
        self.plain = f"http://127.0.0.1:{plain}"
        (folder / "doorward.toml").write_text(f"""
            listen = '127.0.0.1:{port}'
            public_url = 'https://auth.lan:{port}'
            [tls]
            local_ca = true
            redirect_from = '127.0.0.1:{plain}'
            [[app]]
            name = 'wiki'
            host = 'wiki.lan'
            upstream = '{upstream}'
        """)
        super().__init__([BINARY, "serve", "--config", "doorward.toml"], port, folder)

    def is_up(self):
        return super().is_up() and "is listening" in self.log

    def run(self, *arguments, **options):
        return command(self.folder, *arguments, "--config", "doorward.toml", **options)

    def root(self, host="wiki.lan"):
        reply = http().get(f"{self.plain}/_doorward/ca.pem", headers={"Host": host}, allow_redirects=False)
        assert reply.status_code == 200, reply.text
        return reply.text

    def is_trusted(self, root, name):
        context = ssl.create_default_context(cadata=root)
        try:
            with context.wrap_socket(socket.create_connection(("127.0.0.1", self.port)), server_hostname=name):
                return True
        except (ssl.SSLError, ConnectionError):
            return False


@pytest.fixture
def node(own, tmp_path, echo):
    return own(Node(tmp_path / "first", echo))


def test_one_constrained_root_serves_our_names_and_outlives_a_new_key_and_a_restore(node, own, tmp_path, echo):
    root = node.root()
    assert node.root(host="127.0.0.1") == root
    text = subprocess.check_output(
        ["openssl", "x509", "-noout", "-text", "-fingerprint", "-sha256"], input=root, text=True
    )
    assert "Name Constraints: critical" in text
    assert re.search(r"Fingerprint=(\S+)", text)[1] in node.log
    for name in ["auth.lan", "wiki.lan", "localhost", "127.0.0.1"]:
        assert node.is_trusted(root, name), name
    for name in ["added.lan", "example.com"]:
        assert not node.is_trusted(root, name), name
    node.run("app", "add", "added", "--host", "added.lan", "--upstream", echo)
    eventually(lambda: node.is_trusted(root, "added.lan"))

    node.stop()
    assert not any(b"PRIVATE KEY" in file.read_bytes() for file in node.folder.rglob("*") if file.is_file())
    node.run("rotate-key")
    node.run("backup", tmp_path / "backup")
    second = tmp_path / "second"
    key = next(node.folder.rglob("secret.key"))
    copy = second / key.relative_to(node.folder)
    copy.parent.mkdir(parents=True)
    shutil.copy(key, copy)
    command(second, "restore", tmp_path / "backup")
    assert own(Node(second, echo)).is_trusted(root, "wiki.lan")


def test_a_passkey_is_made_and_used_at_a_lan_name_once_chromium_trusts_the_root(node, browser, tmp_path):
    node.run("user", "add", "alice", "--role", "super_admin", "--password-stdin", stdin=PASSWORD + "\n")
    home = tmp_path / "home"
    database = home / ".pki/nssdb"
    database.mkdir(parents=True)
    certutil = ["certutil", "-d", f"sql:{database}"]
    subprocess.run([*certutil, "-N", "--empty-password"], check=True)
    subprocess.run([*certutil, "-A", "-a", "-n", "Doorward", "-t", "C,,"], input=node.root(), text=True, check=True)
    base = f"https://auth.lan:{node.port}"

    with browser.new_context() as untrusting:
        with pytest.raises(Exception, match="ERR_CERT_AUTHORITY_INVALID"):
            untrusting.new_page().goto(base)
        newcomer = Visitor(untrusting.new_page(), node.plain.replace("127.0.0.1", "wiki.lan")).open("/ca")
        assert newcomer.text("#fingerprint") in node.log
        newcomer.page.evaluate("document.querySelectorAll('details').forEach(it => it.open = true)")
        newcomer.audit("root-certificate-steps")

    flags = ["--host-resolver-rules=MAP *.lan 127.0.0.1, MAP * ~NOTFOUND", "--no-proxy-server", "--disable-quic"]
    env = os.environ | {"HOME": str(home)}
    with browser.browser_type.launch(executable_path=shutil.which("chromium"), args=flags, env=env) as trusting:
        page = trusting.new_page()
        alice = Visitor(page, base).sign_in("alice")
        authenticator(page)
        alice.open("/account/security").press("Add a passkey")
        alice.type(Name="Laptop").press("Create passkey").press("I have saved them")
        page.context.clear_cookies()
        page.goto(f"https://wiki.lan:{node.port}/")
        alice.sees('"remote-user": "alice"')
