import pytest
from harness import Echo, serve_in_thread


@pytest.fixture(scope="session")
def echo():
    server = serve_in_thread(Echo)
    yield server.url
    server.shutdown()
