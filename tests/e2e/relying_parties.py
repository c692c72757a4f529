"""Real clients of the OpenID provider, set up with the blocks that the docs give."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from harness import ROOT, TARGET, Process, free_port, http

NODE = ROOT / "tests/e2e/node"
APACHE_MODULES = [
    "mpm_event",
    "authn_core",
    "authz_core",
    "authz_user",
    "headers",
    "proxy",
    "proxy_http",
    "auth_openidc",
]


def documented(page, mark, replacements):
    """The page's first block that holds `mark`, with the test's addresses in place of the examples."""
    text = (ROOT / "docs" / page).read_text()
    block = next(block for block in re.findall(r"^```\w*\n(.*?)^```", text, re.M | re.S) if mark in block)
    for example, real in replacements.items():
        block = block.replace(example, real)
    assert "example.com" not in block
    return block


class Refused(Exception):
    pass


class Library:
    """A script of node/ that takes commands. Calling this runs one, and an OAuth error is raised by its name."""

    def __init__(self, script, *arguments, ca):
        env = os.environ | {"NODE_EXTRA_CA_CERTS": str(ca)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(["node", NODE / script, *arguments], env=env, text=True, **pipes)

    def __call__(self, *command):
        self.start(*command)
        return self.finish()

    def start(self, *command):
        print(json.dumps(command), file=self.process.stdin, flush=True)

    def finish(self):
        answer = json.loads(self.process.stdout.readline())
        if "error" in answer:
            raise Refused(answer["error"])
        return answer["value"]

    def stop(self):
        self.process.kill()
        self.process.communicate()


class Apache(Process):
    """Serves `upstream` under the directives of `site`, and tells it the user in Remote-User."""

    def __init__(self, site, port, folder, upstream, ca):
        # Under root its workers run as nobody, who cannot enter the test's own folder.
        self.public = Path(tempfile.mkdtemp())
        self.public.chmod(0o755)
        lines = [f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in APACHE_MODULES]
        lines += ["User nobody", "Group nogroup"] if os.geteuid() == 0 else []
        lines += [
            f"Listen 127.0.0.1:{port}",
            "ServerName 127.0.0.1",
            "PidFile apache.pid",
            f"DefaultRuntimeDir {self.public}",
            f"ErrorLog apache2-{port}.log",
            f"OIDCCABundlePath {shutil.copy(ca, self.public)}",
            "RequestHeader set Remote-User expr=%{REMOTE_USER}",
            f"ProxyPass / {upstream}/",
            site,
        ]
        (folder / "apache.conf").write_text("\n".join(lines))
        command = ["apache2", "-d", folder, "-f", "apache.conf", "-D", "FOREGROUND"]
        # It stops by a signal to its whole process group.
        super().__init__(command, port, folder, {"no_proxy": "*"}, start_new_session=True)

    def stop(self):
        status = super().stop()
        shutil.rmtree(self.public)
        return status


class JupyterHub(Process):
    def __init__(self, config, port, folder, ca):
        (folder / "jupyterhub_config.py").write_text(config)
        command = [
            TARGET / "tools/jupyterhub/bin/jupyterhub",
            f"--JupyterHub.bind_url=http://127.0.0.1:{port}",
            f"--JupyterHub.hub_bind_url=http://127.0.0.1:{free_port()}",
            f"--ConfigurableHTTPProxy.api_url=http://127.0.0.1:{free_port()}",
            f"--ConfigurableHTTPProxy.command={NODE}/node_modules/.bin/configurable-http-proxy",
            "--JupyterHub.default_url=/hub/home",
        ]
        super().__init__(command, port, folder, {"SSL_CERT_FILE": str(ca)})

    def is_up(self):
        return super().is_up() and http().get(f"http://127.0.0.1:{self.port}/hub/health", timeout=30).ok
