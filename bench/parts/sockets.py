"""Idle WebSockets: their CPU and memory, and how soon a revocation closes one."""

import asyncio
import base64
import hashlib
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from threading import Thread

from load import get
from options import QUICK
from peers import caddy, nginx
from servers import Doorward, Server, cleanup
from table import Under, compare, figure

COUNT = 3_000
# A socket keeps a buffer for each direction, so small ones are fair to nginx here.
NGINX_SOCKETS = """proxy_pass http://app; proxy_http_version 1.1; proxy_buffer_size 4k; proxy_read_timeout 1h;
    proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;"""
HANDSHAKE = (
    "Connection: Upgrade\r\nUpgrade: websocket\r\nOrigin: http://app.test\r\n"
    f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {base64.b64encode(bytes(16)).decode()}"
)
HANDSHAKE_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
# Text frames of 100 bytes. The client's has a mask of zeros.
QUESTION = bytes([0x81, 0x80 | 100, 0, 0, 0, 0]) + b"q" * 100
ANSWER = bytes([0x81, 100]) + b"a" * 100


def run() -> None:
    backend = start_backend()
    server = Doorward(f"upstream = 'http://127.0.0.1:{backend}'")
    cookie = f"Cookie: {server.cookie()}"
    token = server.token()
    # Memory that the sign-ins have freed would hide the sockets'.
    server.restart()

    with many_sockets(server, cookie) as ours:
        seconds = 2 if QUICK else 10
        before = server.cpu_seconds()
        time.sleep(seconds)
        share = (server.cpu_seconds() - before) / seconds
        figure(f"{COUNT:,} idle WebSockets", [share * 100], "% of a core", Under(0.5))
        revokers: dict[str, Callable[[str], object]] = {
            "the API": partial(server.revoke_key, token),
            "a command": partial(server.command_line, "key", "remove", "alice"),
        }
        for name, revoke in revokers.items():
            slowest = max(time_to_close(server, token, revoke) for _ in range(1 if QUICK else 5))
            figure(f"Closing a socket among them, revoked by {name}", [slowest], "ms", Under(1000))

    for name, peer in {"nginx": nginx(NGINX_SOCKETS, backend), "Caddy": caddy(backend)}.items():
        with many_sockets(peer, cookie) as theirs:
            compare("Memory for each open socket", [ours], name, [theirs], "KiB")


@contextmanager
def many_sockets(proxy: Server, credential: str) -> Iterator[float]:
    """Holds sockets open, and gives the KiB that each added. All must still work at the end."""
    with ExitStack() as stack:
        # The first one pages in code.
        stack.enter_context(open_socket(proxy, credential))
        before = proxy.mebibytes()
        sockets = [stack.enter_context(open_socket(proxy, credential)) for _ in range(COUNT)]
        time.sleep(2)
        yield (proxy.mebibytes() - before) * 1024 / COUNT
        for each in sockets:
            exchange(each)


def time_to_close(server: Doorward, token: str, revoke: Callable[[str], object]) -> float:
    """Milliseconds from the start of a revocation. The key is of the account that has all the other sockets."""
    key_id, key = server.new_key(token)
    with open_socket(server, f"X-API-Key: {key}") as client:
        began = time.perf_counter()
        revoke(key_id)
        with suppress(ConnectionResetError):
            while client.recv(4096):
                pass
        return (time.perf_counter() - began) * 1000


def open_socket(proxy: Server, credential: str) -> socket.socket:
    """A socket that has carried one message each way."""
    client = socket.create_connection(("127.0.0.1", proxy.port), timeout=20)
    client.sendall(get("/live", f"{HANDSHAKE}\r\n{credential}").encode())
    head = b""
    while b"\r\n\r\n" not in head:
        head += receive(client)
    assert head.startswith(b"HTTP/1.1 101"), head
    exchange(client)
    return client


def exchange(client: socket.socket) -> None:
    client.sendall(QUESTION)
    answer = b""
    while len(answer) < len(ANSWER):
        answer += receive(client)
    assert answer == ANSWER, answer


def receive(client: socket.socket) -> bytes:
    received = client.recv(4096)
    assert received, "the proxy closed a socket"
    return received


def start_backend() -> int:
    """Runs the app in a thread. Returns its port."""
    listener = socket.create_server(("127.0.0.1", 0))
    stopped = asyncio.Event()

    async def serve() -> None:
        server = await asyncio.start_server(answer_socket, sock=listener)
        await stopped.wait()
        server.close()

    loop = asyncio.new_event_loop()
    thread = Thread(target=loop.run_until_complete, args=[serve()])
    thread.start()
    cleanup.callback(loop.close)
    cleanup.callback(thread.join)
    cleanup.callback(loop.call_soon_threadsafe, stopped.set)
    return int(listener.getsockname()[1])


async def answer_socket(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(asyncio.IncompleteReadError, ConnectionError):
        head = await reader.readuntil(b"\r\n\r\n")
        if key := re.search(rb"(?i)sec-websocket-key: (\S+)", head):
            accept = base64.b64encode(hashlib.sha1(key[1] + HANDSHAKE_GUID).digest())
            writer.write(
                b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
                b"Sec-WebSocket-Accept: " + accept + b"\r\n\r\n"
            )
            while await reader.readexactly(len(QUESTION)) == QUESTION:
                writer.write(ANSWER)
        else:
            # A probe of whether the proxy has started.
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
    writer.close()
