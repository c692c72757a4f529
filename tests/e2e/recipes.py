"""Reads the recipes out of docs/recipes.md, and runs their blocks against the real binary."""

import contextlib
import os
import re
import select
import signal
import socket
import subprocess
import tempfile
import tomllib
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from harness import PASSWORD, ROOT, TARGET, Doorward, Process, free_port, http, serve_in_thread

PAGE = (ROOT / "docs/recipes.md").read_text()
SECTIONS = dict(re.findall(r"^## (.+?)\n(.*?)(?=^## |\Z)", PAGE, re.M | re.S))
DOMAIN = "example.test"
PATH = f"{TARGET}/tools/recipes/bin:{os.environ['PATH']}"


class Tunnel(BaseHTTPRequestHandler):
    """Stands in for DNS and port 443: a proxy that joins every CONNECT to Doorward, whatever host it names."""

    disable_nagle_algorithm = True

    def do_CONNECT(self):
        with socket.create_connection(("127.0.0.1", self.server.doorward_port)) as doorward:
            self.send_response(200)
            self.end_headers()
            other_end = {self.connection: doorward, doorward: self.connection}
            with contextlib.suppress(ConnectionError):
                while True:
                    ready = select.select(list(other_end), [], [])[0][0]
                    if not (data := ready.recv(1 << 16)):
                        return
                    other_end[ready].sendall(data)

    def log_message(self, *_):
        pass


class Script(Process):
    """A shell script that serves. Stopping it stops what it started."""

    def __init__(self, text, port, folder, env):
        super().__init__(["bash", "-ec", text], port, folder, env, start_new_session=True)

    def stop(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGTERM)
        return super().stop()


class Recipe:
    """One section of the page, with free ports, a domain that exists nowhere, and `folder` for /srv."""

    def __init__(self, title, folder, own, tls):
        self.folder, self.own, self.tls = folder, own, tls
        text = SECTIONS[title]
        ports = {port: str(free_port()) for port in re.findall(r"127\.0\.0\.1:(\d+)", text)}
        text = re.sub(r"\b\d{4,5}\b", lambda number: ports.get(number[0], number[0]), text)
        text = text.replace("example.com", DOMAIN).replace("/srv/", f"{folder}/")

        # A block's first line names it: a file, or Start, Read or Write.
        blocks = re.findall(r"^```(\w+)\n# (\S+)\n(.*?)^```", text, re.M | re.S)
        self.blocks = {name: (language, code) for language, name, code in blocks}
        for _, name, code in blocks:
            if "." in name:
                (folder / name).write_text(code)
        self.config = self.blocks["doorward.toml"][1]
        self.app = tomllib.loads(self.config)["app"][0]
        self.app_port = int(self.app["upstream"].rpartition(":")[2])

    def start(self, env=None):
        """Starts the app, then Doorward with the account alice, and makes her two keys."""
        app_env = {"HOME": str(self.folder), "PATH": PATH} | (env or {})
        self.upstream = self.own(Script(self.blocks["Start"][1], self.app_port, self.folder, app_env))
        config = f"[tls]\ncertificate = '{self.tls.certificate}'\nkey = '{self.tls.key}'\n{self.config}"
        admin = {"DOORWARD_INITIAL_ADMIN_USERNAME": "alice", "DOORWARD_INITIAL_ADMIN_PASSWORD": PASSWORD}
        self.server = self.own(Doorward(self.folder / "doorward", config=config, env=admin, ca=self.tls.ca))
        self.browser_url = f"https://{self.app['host']}:{self.server.port}"

        self.tunnel = serve_in_thread(Tunnel)
        self.tunnel.doorward_port = self.server.port
        self.own(self)

        token = self.post("auth/login", {"login": "alice", "password": PASSWORD})["access_token"]
        read, write = (f"app.{self.app['name']}:{access}" for access in ("read", "write"))
        self.read_key = self.post("api-keys/", {"name": "read", "scopes": [read]}, token)["key"]
        self.write_key = self.post("api-keys/", {"name": "write", "scopes": [read, write]}, token)["key"]
        return self

    def stop(self):
        self.tunnel.shutdown()
        self.tunnel.server_close()

    def post(self, route, body, token=None):
        url = f"{self.server.url}/_doorward/api/v1/{route}"
        headers = {"Host": self.app["host"]} | ({"Authorization": f"Bearer {token}"} if token else {})
        reply = http().post(url, json=body, headers=headers, verify=self.tls.ca, timeout=60)
        assert reply.ok, reply.text
        return reply.json()

    def run(self, name, key):
        """Runs a client's block in a new home folder. Returns its status and all that it printed."""
        language, code = self.blocks[name]
        command = ["python", "-c", code] if language == "python" else ["bash", "-ec", code]
        self.home = Path(tempfile.mkdtemp(dir=self.folder))
        (self.home / ".wgetrc").write_text(f"ca_certificate = {self.tls.ca}\n")
        (self.home / ".gitconfig").write_text("[user]\nname = Alice\nemail = alice@example.test\n")
        trust = ["SSL_CERT_FILE", "CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"]
        env = dict.fromkeys([*trust, "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"], str(self.tls.ca))
        env |= {"PATH": PATH, "HOME": str(self.home), "XDG_RUNTIME_DIR": str(self.home)}
        env |= {"https_proxy": self.tunnel.url, "GIT_TERMINAL_PROMPT": "0", "KEY": key}
        done = subprocess.run(command, cwd=self.home, env=env, input="", capture_output=True, text=True, timeout=90)
        return done.returncode, done.stdout + done.stderr

    def succeeds(self, name, key):
        status, output = self.run(name, key)
        assert status == 0, f"{output}\n{self.upstream.log}\n{self.server.log}"
        return output

    def fails(self, name, key):
        status, output = self.run(name, key)
        assert status != 0, output
        return output
