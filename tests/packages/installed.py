"""What a new user does with an installed binary. `scripts/package` must have run."""

import re
import subprocess
from contextlib import contextmanager

from harness import PASSWORD, TARGET, Process, eventually, free_port, http

PACKAGES = TARGET / "packages"


def package(pattern):
    [path] = PACKAGES.glob(pattern)
    return path


def run(*command, **options):
    """Returns all that the command printed."""
    words = [str(word) for word in command]
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


@contextmanager
def running(command, port, folder):
    server = Process(command, port, folder)
    try:
        eventually(lambda: "is listening" in server.log)
        yield server
    finally:
        server.stop()


def set_up_and_enter(server):
    """A stranger is refused, and the admin whom the setup link makes reaches the app."""
    url = f"http://127.0.0.1:{server.port}"
    assert http().get(f"{url}/private").status_code == 401
    [token] = eventually(lambda: re.findall(r"/_doorward/setup\?token=(\w+)", server.log))
    client = http()
    form = client.get(f"{url}/_doorward/setup?token={token}")
    fields = {"csrf": form.cookies["doorward_form"], "token": token, "username": "alice"}
    fields |= {"password": PASSWORD, "confirm": PASSWORD}
    made = client.post(f"{url}/_doorward/setup", data=fields, allow_redirects=False)
    assert made.status_code == 303, made.text
    assert client.get(f"{url}/private").json()["headers"]["remote-user"] == "alice"
    assert http().get(f"{url}/private").status_code == 401


def protect_an_app(binary, upstream, folder):
    port = free_port()
    with running([binary, "serve", "--upstream", upstream, "--listen", f"127.0.0.1:{port}"], port, folder) as server:
        set_up_and_enter(server)
