"""Starts the servers that are measured, and puts load on them. Servers get one core, and all else the other."""

import json
import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from typing import Any

SERVER_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
PASSWORD = "Correct-horse-9"
ROUNDS, SECONDS = int(os.environ.get("ROUNDS", 5)), 2

cleanup = ExitStack()


def new_folder() -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory()))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


class Server:
    def __init__(self, command: list[str], port: int, folder: Path, probe: str = "/", core: int = SERVER_CORE) -> None:
        self.command, self.port, self.folder, self.probe, self.core = command, port, folder, probe, core
        # Sent with each request.
        self.headers: dict[str, str] = {}
        self.start()
        cleanup.callback(self.stop)

    def start(self) -> float:
        """Returns the seconds until it first answers 200."""
        env = os.environ | dict.fromkeys(["HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"], str(self.folder))
        pinned, began = ["taskset", "-c", str(self.core), *self.command], time.perf_counter()
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(pinned, cwd=self.folder, env=env, stdout=log, stderr=log)
        while self.process.poll() is None:
            try:
                if self.send("GET", self.probe)[0].status == 200:
                    return time.perf_counter() - began
            except ConnectionError:
                pass
            assert time.perf_counter() - began < 60, f"{self.command[0]} does not answer 200"
            time.sleep(0.001)
        raise RuntimeError((self.folder / "log").read_text())

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def send(
        self, method: str, path: str, body: str | None = None, headers: Mapping[str, str] = {}
    ) -> tuple[HTTPResponse, bytes]:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=120)
        connection.request(method, path, body, {**self.headers, **headers})
        reply = connection.getresponse()
        return reply, reply.read()

    def post(self, path: str, authorization: str = "", **body: object) -> Any:
        reply, text = self.send(
            "POST", path, json.dumps(body), {"Content-Type": "application/json", "Authorization": authorization}
        )
        assert reply.status < 300, text
        return json.loads(text)

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.process.pid}/stat").read_text().split()[13:15]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def mebibytes(self, measure: str = "VmRSS") -> float:
        return int(re.findall(rf"{measure}:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) / 1024


class Doorward(Server):
    """With default settings, but for a trusted proxy and no limit on sign-ins from the one address."""

    def __init__(self, apps: str = "", binary: str = "") -> None:
        self.binary = binary or sys.argv[1]
        port, folder, self.metrics_port = free_port(), new_folder(), free_port()
        (folder / "doorward.toml").write_text(
            f"listen = '127.0.0.1:{port}'\nmetrics_listen = '127.0.0.1:{self.metrics_port}'\ntrusted_proxies = ['127.0.0.1']\n"
            f"initial_admin_username = 'alice'\ninitial_admin_password = '{PASSWORD}'\n{apps}\n[limits]\nsign_ins_per_minute = 1000000"
        )
        super().__init__([self.binary, "serve", "--config", "doorward.toml"], port, folder, "/_doorward/readyz")
        # Making the admin took a hash's memory, which a fresh start has not.
        self.stop()
        self.start()

    def command_line(self, *arguments: str) -> str:
        command = [self.binary, *arguments, "--config", "doorward.toml"]
        done = subprocess.run(command, cwd=self.folder, input=PASSWORD, text=True, check=True, capture_output=True)
        return done.stdout

    def token(self, name: str = "alice") -> str:
        return "Bearer " + str(self.post("/_doorward/api/v1/auth/login", login=name, password=PASSWORD)["access_token"])

    def cookie(self) -> str:
        form = f"csrf={'a' * 64}&username=alice&password={PASSWORD}"
        reply, _ = self.send("POST", "/_doorward/login", form, {"Cookie": f"doorward_form={'a' * 64}"})
        return str(reply.getheader("set-cookie")).split(";")[0]

    def lookups(self) -> int:
        connection = HTTPConnection("127.0.0.1", self.metrics_port)
        connection.request("GET", "/metrics")
        return int(re.findall(r"lookups_total (\d+)", connection.getresponse().read().decode())[0])


def nginx(location: str, upstream: int = 1, core: int = SERVER_CORE) -> Server:
    port, folder = free_port(), new_folder()
    paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ {paths} access_log off; keepalive_requests 1000000000;"
        f"upstream app {{ server 127.0.0.1:{upstream}; keepalive 128; keepalive_requests 1000000000; }}"
        f"server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }} }}"
    )
    return Server(["nginx", "-e", "stderr", "-c", f"{folder}/nginx.conf"], port, folder, core=core)


def caddy(upstream: int) -> Server:
    port, folder = free_port(), new_folder()
    site = f"http://:{port} {{\nbind 127.0.0.1\nreverse_proxy 127.0.0.1:{upstream} {{\ntransport http {{\nkeepalive_idle_conns_per_host 128\n}}\n}}\n}}"
    (folder / "Caddyfile").write_text("{\nadmin off\nauto_https off\n}\n" + site)
    return Server([native("caddy"), "run"], port, folder)


def pocketbase() -> Server:
    port = free_port()
    server = Server(
        [native("pocketbase"), "serve", "--http", f"127.0.0.1:{port}", "--dir", "data"],
        port,
        new_folder(),
        "/api/health",
    )
    subprocess.run(
        [server.command[0], "superuser", "upsert", "a@example.com", PASSWORD, "--dir", "data"],
        cwd=server.folder,
        check=True,
        capture_output=True,
    )
    server.stop()
    server.start()
    return server


def native(name: str) -> str:
    """The program itself, where a wheel puts a Python wrapper in front of it."""
    found = (path for path in Path(sys.prefix).rglob(name) if path.is_file() and path.open("rb").read(4) == b"\x7fELF")
    return str(next(found))


@dataclass
class Load:
    server: Server
    requests: list[str]
    # Each answer must have this status, and this text in its Remote-User or else its body.
    text: str = ""
    status: int = 200

    def run(self) -> tuple[float, float]:
        """The server's CPU microseconds a request, and the requests a second."""
        (file := self.server.folder / f"requests-{id(self)}").write_bytes("".join(self.requests).encode())
        wrk = ["wrk", "-t1", "-c64", f"-d{SECONDS}", "--timeout=20", "-s", str(Path(__file__).with_name("check.lua"))]
        before = self.server.cpu_seconds()
        output = subprocess.check_output(
            [*wrk, f"http://127.0.0.1:{self.server.port}", "--", str(file), str(self.status), self.text], text=True
        )
        count, microseconds, wrong = map(float, output.splitlines()[-1].split())
        assert count and not wrong, output
        return (self.server.cpu_seconds() - before) * 1e6 / count, count * 1e6 / microseconds

    def cost(self) -> float:
        return self.run()[0]


def medians(measures: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Interleaved rounds, after one that warms up."""
    rounds = [{name: measure() for name, measure in measures.items()} for _ in range(ROUNDS + 1)]
    return {name: statistics.median(each[name] for each in rounds[1:]) for name in measures}
