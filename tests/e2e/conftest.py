import shutil

import pytest
from harness import Doorward, Echo, serve_in_thread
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
    context = browser.new_context()
    messages = []
    context.on("console", lambda message: messages.append(message.text))
    yield context.new_page()
    context.close()
    assert [text for text in messages if "Content Security Policy" in text] == []
