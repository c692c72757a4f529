import email
import email.policy
import os
import shutil
import ssl
import subprocess
import uuid

import certificates
import pytest
from aiosmtpd.controller import Controller
from harness import Doorward, Echo, Process, free_port, serve_in_thread
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=20_000)


@pytest.fixture
def own():
    """Stops each process that it is handed when the test ends."""
    processes = []
    yield lambda process: processes.append(process) or process
    for process in reversed(processes):
        process.stop()


@pytest.fixture
def serve(tmp_path, own):
    return lambda *flags, **options: own(Doorward(tmp_path / "doorward", *flags, **options))


@pytest.fixture(scope="session")
def echo():
    server = serve_in_thread(Echo)
    yield server.url
    server.shutdown()


@pytest.fixture(scope="session")
def browser():
    # Names under .test and .lan lead to loopback, and no other name leads anywhere.
    names = "MAP *.test 127.0.0.1, MAP *.lan 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"
    flags = [f"--host-resolver-rules={names}", "--no-proxy-server", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def page(browser):
    """Fails the test if a page breaks its content security policy."""
    context = browser.new_context(ignore_https_errors=True)
    messages = []
    context.on("console", lambda message: messages.append(message.text))
    yield context.new_page()
    context.close()
    assert [text for text in messages if "Content Security Policy" in text] == []


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    return certificates.make(tmp_path_factory.mktemp("tls"))


@pytest.fixture
def mailbox(request, tls):
    """A real SMTP server, plain unless the test names another mode. `settings` is the [mail] table for it."""

    class Mailbox(list):
        async def handle_DATA(self, server, session, envelope):
            self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tls.certificate, tls.key)
    box, port = Mailbox(), free_port()
    url, options = {
        "plain": (f"smtp://127.0.0.1:{port}", {}),
        "starttls": (f"smtp://127.0.0.1:{port}?tls=required", {"tls_context": context, "require_starttls": True}),
        "tls": (f"smtps://127.0.0.1:{port}", {"ssl_context": context}),
    }[getattr(request, "param", "plain")]
    box.settings = f"[mail]\nsmtp_url = '{url}'\nfrom = 'doorward@example.com'\n" + (
        f"ca = '{tls.ca}'\n" if options else ""
    )
    server = Controller(box, hostname="127.0.0.1", port=port, server_hostname="localhost", **options)
    server.start()
    yield box
    server.stop()


@pytest.fixture
def postgres():
    """The URL of an empty database."""
    server, name = os.environ["TEST_POSTGRES_URL"], f"test_{uuid.uuid4().hex}"
    subprocess.run(["psql", "--quiet", server, "-c", f"CREATE DATABASE {name}"], check=True)
    return f"{server.rsplit('/', 1)[0]}/{name}"


@pytest.fixture
def redis(own, tmp_path):
    port = free_port()
    server = own(Process(["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""], port, tmp_path))
    server.url = f"redis://127.0.0.1:{port}"
    return server
