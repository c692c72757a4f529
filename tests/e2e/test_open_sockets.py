"""A WebSocket in a process that could not hear of its revocation."""

import signal
import socket
from contextlib import suppress

from harness import Doorward

UPGRADE = "Connection: Upgrade\r\nUpgrade: websocket\r\n"


def read_head(connection):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        byte = connection.recv(1)
        assert byte, head
        head += byte
    return head


def test_a_paused_server_passes_nothing_that_was_sent_after_a_revocation(own, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        upstream = f"upstream = 'http://127.0.0.1:{listener.getsockname()[1]}'"
        server = own(Doorward(tmp_path / "server", config=upstream))
        bob = server.add("alice").add("bob", "viewer").api("bob")
        client = socket.create_connection(("127.0.0.1", server.port), timeout=30)
        credential = "".join(f"{name}: {value}\r\n" for name, value in bob.headers.items())
        client.sendall(f"GET /ws HTTP/1.1\r\nHost: 127.0.0.1\r\n{credential}{UPGRADE}\r\n".encode())
        app, _ = listener.accept()

    with client, app:
        app.settimeout(30)
        read_head(app)
        app.sendall(f"HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}\r\n".encode())
        assert read_head(client).startswith(b"HTTP/1.1 101")
        client.sendall(b"in time")
        assert app.recv(100) == b"in time"

        server.process.send_signal(signal.SIGSTOP)
        try:
            server.run("user", "disable", "bob")
            client.sendall(b"too late")
        finally:
            server.process.send_signal(signal.SIGCONT)
        with suppress(ConnectionResetError):
            assert app.recv(100) == b""
