"""Puts load on a server with wrk, and checks every answer."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

from servers import Server

BROWSER = "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\nAccept: */*\r\n"
SCRIPT = Path(__file__).with_name("check.lua")
CONNECTIONS = 64


def get(path: str, header: str, host: str = "app.test") -> str:
    return f"GET {path} HTTP/1.1\r\nHost: {host}\r\n{BROWSER}{header}\r\n\r\n"


def check(credential: str, host: str = "app.test", path: str = "/api/items?page=2") -> str:
    """The request with which nginx asks whether a GET may pass."""
    asked = f"X-Original-URL: http://{host}{path}\r\nX-Original-Method: GET\r\nX-Forwarded-For: 192.0.2.1"
    return get("/_doorward/verify/nginx", f"{asked}\r\n{credential}")


@dataclass
class Window:
    answers: float
    seconds: float
    cpu_seconds: float


@dataclass
class Load:
    server: Server
    requests: list[str]
    # Each answer must have this status, and this text in its Remote-User or else its body.
    text: str = ""
    status: int = 200
    # The window opens after this many answers, and lasts this long.
    warm_up: int = 10 * CONNECTIONS
    seconds: float = 0.25

    def cost(self) -> float:
        """The server's CPU microseconds a request."""
        window = self.run()
        return window.cpu_seconds * 1e6 / window.answers

    def rate(self) -> float:
        """Requests a second."""
        window = self.run()
        return window.answers / window.seconds

    def run(self) -> Window:
        file = self.server.folder / f"requests-{id(self)}"
        file.write_bytes("".join(self.requests).encode())
        scheme = "https" if self.server.certificate else "http"
        url = f"{scheme}://127.0.0.1:{self.server.port}"
        # The script stops wrk. The duration only ends a run that is stuck.
        wrk = ["wrk", "-t1", f"-c{CONNECTIONS}", "-d60", "--timeout=20", "-s", str(SCRIPT), url]
        arguments = [file, self.status, self.text, self.warm_up, self.seconds, self.server.cpu_clock]
        output = subprocess.check_output([*wrk, "--", *map(str, arguments)], text=True)
        wrong, *measured = map(float, output.splitlines()[-1].split())
        window = Window(*measured)
        assert not wrong, f"{wrong:.0f} answers were wrong or missing:\n{output}"
        assert window.answers, f"too few answers came:\n{output}"
        return window
