"""Starts the real binary and the servers around it, each on a free loopback port."""

import base64
import hashlib
import json
import os
import re
import socket
import subprocess
import threading
import time
import tomllib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import requests

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
BINARY = TARGET / "debug/doorward"
PASSWORD = "Correct-horse-9"
NO_LIMIT = "[limits]\nsign_ins_per_minute = 100000\n"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def eventually(holds, seconds=30):
    """Waits for what another process brings about. The bound is generous: it is no measure of speed."""
    deadline = time.monotonic() + seconds
    while not (result := holds()):
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.05)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def http():
    """A client with a cookie jar, which no proxy variable of the machine can divert."""
    session = requests.Session()
    session.trust_env = False
    return session


def require_own_authority(command, folder, env):
    """Without `directory`, a server with `[acme]` would order from Let's Encrypt."""
    words = [str(word) for word in command]
    if str(BINARY) not in words or "serve" not in words:
        return
    named = re.search(r"\0--config[\0=]([^\0]+)", "\0".join(words))
    file = named[1] if named else env.get("DOORWARD_CONFIG")
    try:
        settings = tomllib.loads((Path(folder) / file).read_text()) if file else {}
    except (OSError, ValueError):
        return  # Doorward cannot read it either, and will not start.
    if "acme" in settings or any(name.startswith("DOORWARD_ACME_") for name in env):
        has_directory = "directory" in settings.get("acme", {}) or env.get("DOORWARD_ACME_DIRECTORY")
        assert has_directory, "a test with [acme] must name its own directory"


class Process:
    """A server of the test's own, with its output in a file."""

    def __init__(self, command, port, folder, env=None, **options):
        self.command, self.port, self.folder, self.options = [str(part) for part in command], port, folder, options
        self.env = os.environ | (env or {})
        self.log_path = folder / f"{Path(self.command[0]).name}-{port}.log"
        self.start()

    def start(self):
        require_own_authority(self.command, self.folder, self.env)
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(
                self.command, cwd=self.folder, env=self.env, stdout=log, stderr=log, **self.options
            )
        eventually(lambda: self.process.poll() is not None or self.is_up(), 60)
        assert self.process.poll() is None, self.log

    def is_up(self):
        return is_listening(self.port)

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(15)
        finally:
            self.process.kill()

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")


def command(folder, *arguments, stdin="", env=None, check=True):
    run = [BINARY, *map(str, arguments)]
    require_own_authority(run, folder, os.environ | (env or {}))
    done = subprocess.run(run, cwd=folder, input=stdin, env=os.environ | (env or {}), capture_output=True, text=True)
    assert not check or done.returncode == 0, done.stderr
    return done


class Doorward(Process):
    def __init__(self, folder, *flags, config=None, env=None, port=None, ca=None, **options):
        folder.mkdir(exist_ok=True)
        port = port or free_port()
        self.url, self.ca = f"{'https' if ca else 'http'}://127.0.0.1:{port}", ca and str(ca)
        self.place = []
        if config is not None:
            (folder / "doorward.toml").write_text(config)
            self.place = ["--config", "doorward.toml"]
        serve = [BINARY, "serve", "--listen", f"127.0.0.1:{port}", *self.place, *flags]
        super().__init__(serve, port, folder, env, **options)

    def is_up(self):
        return is_listening(self.port) and "is listening" in self.log and self.probe("healthz") == 200

    def probe(self, name):
        try:
            return http().get(f"{self.url}/_doorward/{name}", timeout=30, verify=self.ca or True).status_code
        except requests.ConnectionError:
            return None

    @property
    def setup_link(self):
        return re.findall(r"http\S+token=\w+", self.log)[-1]

    def run(self, *arguments, **options):
        return command(self.folder, *arguments, *self.place, **{"env": self.env} | options)

    def add(self, name, role="super_admin"):
        details = ["--email", f"{name}@example.com", "--role", role, "--password-stdin"]
        self.run("user", "add", name, *details, stdin=PASSWORD + "\n")
        return self

    def signed_in(self, name):
        client = http()
        form = client.get(f"{self.url}/_doorward/login")
        fields = {"csrf": form.cookies["doorward_form"], "username": name, "password": PASSWORD}
        assert client.post(f"{self.url}/_doorward/login", data=fields, allow_redirects=False).status_code == 303
        return client

    def api(self, name=None):
        """A client of the native API, signed in if it is given a name."""
        client = Api(f"{self.url}/_doorward/api/v1")
        if name:
            token = client("POST /auth/login", login=name, password=PASSWORD)["access_token"]
            client.headers["Authorization"] = f"Bearer {token}"
        return client

    def memory_kib(self, measure):
        return int(re.search(rf"{measure}:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1])


class Api:
    def __init__(self, base, ca=None):
        self.base, self.headers, self.ca = base, {}, ca

    def send(self, route, **body):
        method, path = route.split()
        options = {"headers": self.headers, "timeout": 60, "verify": self.ca or True}
        return http().request(method, self.base + path, json=body or None, **options)

    def __call__(self, route, **body):
        reply = self.send(route, **body)
        assert reply.ok, reply.text
        return reply.json() if reply.content else None


def totp(secret, steps_ahead=0):
    at = f"--now=@{int(time.time()) + 30 * steps_ahead}"
    return subprocess.check_output(["oathtool", "--totp", "--base32", at, secret], text=True).strip()


class Echo(BaseHTTPRequestHandler):
    """The app behind the gate: it answers with the request as it arrived."""

    protocol_version = "HTTP/1.1"

    def answer(self):
        if key := self.headers.get("sec-websocket-key"):
            return self.socket(key)
        if self.path.startswith("/zeros/"):
            return self.zeros(int(self.path.split("/")[2]))
        digest, left = hashlib.sha256(), int(self.headers.get("content-length", 0))
        while left and (chunk := self.rfile.read(min(left, 1 << 20))):
            digest.update(chunk)
            left -= len(chunk)
        headers = {name.lower(): " | ".join(self.headers.get_all(name)) for name in self.headers}
        seen = {"method": self.command, "target": self.path, "headers": headers, "sha256": digest.hexdigest()}
        body = json.dumps(seen | {"items": [{"hostname": "switch-1"}]}).encode()
        self.head("application/json", len(body))
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def socket(self, key):
        """Says who is calling, and stays open."""
        proof = hashlib.sha1(f"{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11".encode()).digest()
        self.send_response(101)
        for name, value in {
            "upgrade": "websocket",
            "connection": "Upgrade",
            "sec-websocket-accept": base64.b64encode(proof).decode(),
        }.items():
            self.send_header(name, value)
        self.end_headers()
        name = self.headers["remote-user"].encode()
        self.wfile.write(bytes([0x81, len(name)]) + name)
        self.rfile.read(1)
        self.close_connection = True

    def zeros(self, mebibytes):
        self.head("application/octet-stream", mebibytes << 20)
        for _ in range(mebibytes):
            self.wfile.write(bytes(1 << 20))

    def head(self, kind, length):
        self.send_response(200)
        self.send_header("content-type", kind)
        self.send_header("content-length", str(length))
        self.end_headers()

    def log_message(self, *_):
        pass


def serve_in_thread(handler):
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


def sign_in(page, name, password=PASSWORD):
    page.get_by_label("Username or email").fill(name)
    page.get_by_label("Password", exact=True).fill(password)
    page.keyboard.press("Enter")
