"""The .deb, installed by dpkg in a mount namespace whose changes vanish with it.

No systemd runs there. The tests start the unit's own command as its user, and a stand-in for
systemctl records what the package's scripts ask of it.
"""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest
from harness import ROOT, free_port
from installed import package, run, running, set_up_and_enter
from released.stage import API, Client

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="dpkg and mount need root")

RELEASE = ROOT / "tests/e2e/released/2eeadf0"
CONFIG = "/etc/doorward.toml"
DATA = "/var/lib/doorward"
UNIT = "/usr/lib/systemd/system/doorward.service"
ENABLED = "/etc/systemd/system/multi-user.target.wants/doorward.service"
AS_SERVICE = ["setpriv", "--reuid=doorward", "--regid=doorward", "--init-groups", "--no-new-privs"]

OVERLAYS = """
mount -t tmpfs tmpfs /run
for folder in etc usr var; do
  mkdir -p /run/layers/$folder/upper /run/layers/$folder/work
  mount -t overlay overlay -o lowerdir=/$folder,upperdir=/run/layers/$folder/upper,workdir=/run/layers/$folder/work /$folder
done
test -L /lib
echo ready
read -r _
"""
SYSTEMCTL = f"""#!/bin/sh
echo "$*" >>/run/systemctl.log
case "$*" in
  *is-enabled*) if [ -L {ENABLED} ]; then echo enabled; else echo disabled; exit 1; fi ;;
  *is-active*) exit 3 ;;
  *preset*|*disable*) exec /usr/bin/systemctl --root=/ "$@" ;;
esac
"""


class Machine:
    def __init__(self, pid, folder):
        self.enter = ["nsenter", f"--target={pid}", "--mount"]
        self.root = Path(f"/proc/{pid}/root")
        self.folder = folder

    def path(self, name):
        return self.root / name.lstrip("/")

    def run(self, *command):
        return run(*self.enter, "env", "PATH=/run/bin:/usr/sbin:/usr/bin", *command)

    def dpkg(self, *arguments):
        """Returns what dpkg printed, and whether the service was restarted or stopped."""
        log = self.path("/run/systemctl.log")
        log.write_text("")
        printed = self.run("dpkg", *arguments)
        return printed, re.findall(r"\b(restart|stop) doorward", log.read_text())

    def service(self, port):
        [command] = re.findall(r"^ExecStart=(.+)", self.path(UNIT).read_text(), re.MULTILINE)
        return running([*self.enter, *AS_SERVICE, *command.split()], port, self.folder)

    def users(self):
        return self.run(*AS_SERVICE, "doorward", "user", "list", "--config", CONFIG)


@pytest.fixture
def machine(tmp_path):
    hold = ["unshare", "--mount", "--propagation", "private", "sh", "-ec", OVERLAYS]
    with subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "ready\n"
        machine = Machine(holder.pid, tmp_path)
        machine.run("mkdir", "-p", "/run/bin", "/run/systemd/system")
        machine.path("/run/bin/systemctl").write_text(SYSTEMCTL)
        machine.path("/run/bin/systemctl").chmod(0o755)
        # Container images have this file, and an ordinary Debian system does not.
        machine.path("/usr/sbin/policy-rc.d").unlink(missing_ok=True)
        yield machine


def earlier_package(folder):
    """Today's package with a lower version and other default settings."""
    tree = folder / "earlier"
    run("dpkg-deb", "--raw-extract", package("*.deb"), tree)
    control = tree / "DEBIAN/control"
    control.write_text(re.sub(r"(?m)^Version: .+", "Version: 0.0.1", control.read_text()))
    (tree / "etc/doorward.toml").write_text("# Earlier defaults.\n")
    run("dpkg-deb", "-Znone", "--build", tree, folder / "earlier.deb")
    return folder / "earlier.deb"


def test_lintian_finds_no_fault():
    run("lintian", "--fail-on", "error,warning", package("*.deb"))


def test_it_protects_an_app_and_its_data_outlives_a_purge(machine, echo):
    printed, asked = machine.dpkg("--install", package("*.deb"))
    assert "journalctl -u doorward" in printed
    assert asked == ["restart"]
    assert machine.path(ENABLED).is_symlink()
    assert machine.run("stat", "-c", "%U:%G %a", CONFIG, DATA) == "root:doorward 640\ndoorward:doorward 700\n"
    assert "doorward" not in machine.run("systemd-analyze", "verify", UNIT)

    port = free_port()
    defaults = machine.path(CONFIG).read_text()
    assert '\nlisten = "127.0.0.1:8000"' in defaults
    settings = defaults.replace("127.0.0.1:8000", f"127.0.0.1:{port}")
    machine.path(CONFIG).write_text(settings)
    with machine.service(port) as server:
        assert Client(port).send("GET /_doorward/readyz").ok
    server.log_path.unlink()

    settings = settings.replace('# upstream = "http://127.0.0.1:3000"', f'upstream = "{echo}"')
    machine.path(CONFIG).write_text(settings)
    machine.run(*AS_SERVICE, "doorward", "check", "--config", CONFIG)
    with machine.service(port) as server:
        set_up_and_enter(server)
        assert "alice" in machine.users()

    assert machine.dpkg("--remove", "doorward")[1] == ["stop"]
    assert not machine.path("/usr/bin/doorward").exists()
    assert machine.path(CONFIG).read_text() == settings
    machine.dpkg("--purge", "doorward")
    assert not machine.path(CONFIG).exists()
    assert not machine.path(ENABLED).is_symlink()
    machine.dpkg("--install", package("*.deb"))
    assert "alice" in machine.users()


@pytest.mark.parametrize("before", ["package", "by hand"])
def test_an_upgrade_keeps_edited_settings_and_released_data(before, machine, echo, tmp_path):
    if before == "package":
        machine.dpkg("--install", earlier_package(tmp_path))
    else:
        machine.run("useradd", "--system", "--user-group", "doorward")
        machine.run("mkdir", DATA)
    machine.run("tar", "-xf", RELEASE / "data.tar.gz", "-C", DATA, "--strip-components=1")
    machine.run("chown", "-R", "doorward:", DATA)
    port = free_port()
    settings = f"listen = '127.0.0.1:{port}'\n" + (RELEASE / "doorward.toml").read_text().replace("UPSTREAM", echo)
    machine.path(CONFIG).write_text(settings)

    # The flag gives the default answer to dpkg's question about the edited file.
    assert machine.dpkg("--force-confdef", "--install", package("*.deb"))[1] == ["restart"]
    assert machine.path(CONFIG).read_text() == settings
    assert machine.run("stat", "-c", "%U:%G %a", CONFIG) == "root:doorward 640\n"

    known = json.loads((RELEASE / "secrets.json").read_text())
    key = known["credentials"]["a key without scopes"]
    with machine.service(port):
        wiki = Client(port).at("wiki")
        assert wiki.send("GET /api/data").status_code == 401
        assert wiki.holding(key["headers"]).call("GET /api/data")["headers"]["remote-user"] == "vera"
        login = {"login": "root", "password": known["passwords"]["root"]["password"]}
        assert Client(port).send(f"POST {API}/auth/login", login).status_code == 200


def test_an_upgrade_leaves_a_disabled_service_off(machine, tmp_path):
    machine.dpkg("--install", earlier_package(tmp_path))
    machine.path(ENABLED).unlink()
    assert machine.dpkg("--install", package("*.deb"))[1] == []
    assert not machine.path(ENABLED).is_symlink()
