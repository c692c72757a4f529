"""Starts the servers that are measured, and reads what they use. They get one core, and all else the other."""

import json
import os
import re
import socket
import ssl
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPResponse, HTTPSConnection
from pathlib import Path
from typing import Any

from options import BINARY

SERVER_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
PASSWORD = "Correct-horse-9"
API = "/_doorward/api/v1"
ONE_APP = "[[app]]\nname = 'app'\n"

# Stops and removes what the current part has started.
cleanup = ExitStack()


def new_folder() -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory()))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


class Certificate:
    """A self-signed P-256 certificate for loopback and `app.test`."""

    def __init__(self) -> None:
        folder = new_folder()
        self.chain = folder / "certificate.pem"
        self.key = folder / "key.pem"
        command = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=app.test"
            " -addext subjectAltName=DNS:app.test,IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
            " -out certificate.pem -keyout key.pem"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        self.trust = ssl.create_default_context(cafile=self.chain)


class Server:
    def __init__(
        self,
        command: list[str],
        port: int,
        folder: Path,
        probe: str = "/",
        core: int = SERVER_CORE,
        certificate: Certificate | None = None,
    ) -> None:
        self.command = command
        self.port = port
        self.folder = folder
        self.probe = probe
        self.core = core
        self.certificate = certificate
        # Sent with each request.
        self.headers: dict[str, str] = {}
        self.process: subprocess.Popen[bytes]
        self._spawn()
        cleanup.callback(self.stop)
        self._wait_until_ready()

    def start(self) -> float:
        """Returns the seconds until it first answers 200."""
        began = time.perf_counter()
        self._spawn()
        self._wait_until_ready()
        return time.perf_counter() - began

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(timeout=20)
        except subprocess.TimeoutExpired:
            self.process.kill()
            raise

    def restart(self) -> float:
        """Returns the milliseconds that the start took."""
        self.stop()
        return self.start() * 1000

    def connect(self) -> HTTPConnection:
        if self.certificate:
            return HTTPSConnection("127.0.0.1", self.port, timeout=120, context=self.certificate.trust)
        return HTTPConnection("127.0.0.1", self.port, timeout=120)

    def send(
        self, method: str, path: str, body: str | None = None, headers: Mapping[str, str] = {}
    ) -> tuple[HTTPResponse, bytes]:
        with closing(self.connect()) as connection:
            connection.request(method, path, body, {**self.headers, **headers})
            reply = connection.getresponse()
            return reply, reply.read()

    def post(self, path: str, authorization: str = "", **body: object) -> Any:
        headers = {"Content-Type": "application/json", "Authorization": authorization}
        reply, text = self.send("POST", path, json.dumps(body), headers)
        assert reply.status < 300, text
        return json.loads(text)

    @property
    def cpu_clock(self) -> int:
        """The id that `clock_getcpuclockid` gives. This clock is finer than the 10 ms of /proc."""
        return (~self.process.pid << 3) | 2

    def cpu_seconds(self) -> float:
        return time.clock_gettime(self.cpu_clock)

    def mebibytes(self, measure: str = "VmRSS") -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(rf"{measure}:\s+(\d+)", status)[0]) / 1024

    def _spawn(self) -> None:
        env = os.environ | dict.fromkeys(["HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"], str(self.folder))
        pinned = ["taskset", "-c", str(self.core), *self.command]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(pinned, cwd=self.folder, env=env, stdout=log, stderr=log)

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                if self.send("GET", self.probe)[0].status == 200:
                    return
            except ConnectionError:
                pass
            time.sleep(0.001)
        log = (self.folder / "log").read_text()
        raise RuntimeError(f"{self.command[0]} does not answer 200:\n{log[-2000:]}")


class Doorward(Server):
    """With default settings, but for a trusted proxy, metrics and no limit on sign-ins from the one address."""

    def __init__(self, settings: str = ONE_APP, binary: str = "", certificate: Certificate | None = None) -> None:
        self.binary = binary or BINARY
        self.metrics_port = free_port()
        port = free_port()
        folder = new_folder()
        lines = [
            f"listen = '127.0.0.1:{port}'",
            f"metrics_listen = '127.0.0.1:{self.metrics_port}'",
            "trusted_proxies = ['127.0.0.1']",
            "initial_admin_username = 'alice'",
            f"initial_admin_password = '{PASSWORD}'",
            settings,
            "[limits]",
            "sign_ins_per_minute = 1000000",
        ]
        if certificate:
            lines += ["[tls]", f"certificate = '{certificate.chain}'", f"key = '{certificate.key}'"]
        (folder / "doorward.toml").write_text("\n".join(lines))
        super().__init__(self.command_for("serve"), port, folder, "/_doorward/readyz", certificate=certificate)
        # Making the admin took a hash's memory, which a fresh start has not.
        self.restart()

    def command_for(self, *arguments: str) -> list[str]:
        return [self.binary, *arguments, "--config", "doorward.toml"]

    def command_line(self, *arguments: str) -> str:
        command = self.command_for(*arguments)
        done = subprocess.run(command, cwd=self.folder, input=PASSWORD, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def token(self, name: str = "alice") -> str:
        """Signs in by the API. Returns a value for `Authorization`."""
        answer = self.post(f"{API}/auth/login", login=name, password=PASSWORD)
        return f"Bearer {answer['access_token']}"

    def cookie(self, name: str = "alice") -> str:
        """Signs in on the page. Returns a value for `Cookie`."""
        csrf = "a" * 64
        form = f"csrf={csrf}&username={name}&password={PASSWORD}"
        reply, text = self.send("POST", "/_doorward/login", form, {"Cookie": f"doorward_form={csrf}"})
        assert reply.status == 303, text
        return str(reply.getheader("set-cookie")).split(";")[0]

    def new_key(self, token: str) -> tuple[str, str]:
        """The id and the secret of a new API key."""
        answer = self.post(f"{API}/api-keys/", token, name="bench")
        return answer["id"], answer["key"]

    def revoke_key(self, token: str, key_id: str) -> None:
        reply, text = self.send("DELETE", f"{API}/api-keys/{key_id}", None, {"Authorization": token})
        assert reply.status < 300, text

    def verify(self, url: str, headers: Mapping[str, str]) -> HTTPResponse:
        """One forward-auth check of a GET."""
        asked = {"X-Original-URL": url, "X-Original-Method": "GET"}
        return self.send("GET", "/_doorward/verify/nginx", None, {**asked, **headers})[0]

    def lookups(self) -> int:
        """How often it has asked the database for a credential."""
        with closing(HTTPConnection("127.0.0.1", self.metrics_port)) as connection:
            connection.request("GET", "/metrics")
            metrics = connection.getresponse().read().decode()
        return int(re.findall(r"lookups_total (\d+)", metrics)[0])
