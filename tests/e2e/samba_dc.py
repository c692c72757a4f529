"""A Samba domain controller for CORP.TEST that speaks only LDAP, on a loopback address of its own."""

import os
import random
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from harness import PASSWORD, TARGET, Process

BASE = "DC=corp,DC=test"
HOST = "dc.corp.test"
UNPACKED = TARGET / "tools/daemons"


def accepts(address, port):
    probe = ["ldapsearch", "-x", "-H", f"ldap://{address}:{port}", "-s", "base", "-b", "", "1.1"]
    return subprocess.run(probe, capture_output=True).returncode == 0


def skip_unless_it_can_run():
    if os.geteuid() != 0:
        pytest.skip("Samba's domain controller runs only as root")
    if not shutil.which("samba-tool") or not (UNPACKED / "usr/sbin/samba").exists():
        pytest.skip("Samba is not installed: run scripts/test")
    trial = subprocess.run(with_unpacked_modules(["true"]), capture_output=True, text=True)
    if trial.returncode != 0:
        pytest.skip(f"Samba's modules cannot be mounted: {trial.stderr}")
    listeners = subprocess.check_output(["ss", "-Hltn"], text=True).split()
    for port in (389, 636, 3268, 3269):
        if {f"0.0.0.0:{port}", f"*:{port}"} & set(listeners):
            pytest.skip(f"Samba needs port {port}, which is taken")


def with_unpacked_modules(command):
    """Samba looks for its modules in one fixed folder. Only this process sees them laid over it."""
    unpacked = next(UNPACKED.glob("usr/lib/*/samba"))
    system = Path("/") / unpacked.relative_to(UNPACKED)
    mount = ["mount", "-t", "overlay", "overlay", "-o", f"lowerdir={unpacked}:{system}", str(system)]
    return ["unshare", "--mount", "sh", "-c", f"{shlex.join(mount)} && exec {shlex.join(map(str, command))}"]


class DomainController(Process):
    def __init__(self, folder):
        self.address = f"127.89.{random.randrange(256)}.{random.randrange(1, 255)}"
        self.ca = folder / "private/tls/ca.pem"
        (folder / "hosts").write_text(f"{self.address} {HOST} other.corp.test\n")
        # The variables under which a client finds it by name.
        self.client_env = {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(folder / "hosts")}
        config = folder / "etc/smb.conf"
        config.parent.mkdir()
        config.touch()
        options = {
            "interfaces": f"{self.address}/8",
            "bind interfaces only": "yes",
            "server services": "ldap",
            "pid directory": folder,
            "ncalrpc dir": folder / "rpc",
            "log file": folder / "log",
        }
        provision = ["samba-tool", "domain", "provision", f"--targetdir={folder}", f"--configfile={config}"]
        provision += ["--realm=CORP.TEST", "--domain=CORP", "--host-name=dc", f"--host-ip={self.address}"]
        provision += ["--dns-backend=NONE", f"--adminpass={PASSWORD}"]
        provision += [f"--option={name}={value}" for name, value in options.items()]
        quick = {"TDB_NO_FSYNC": "1"}
        done = subprocess.run(provision, env=os.environ | quick, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        samba = [UNPACKED / "usr/sbin/samba", "--foreground", "--debug-stdout", "--model=single", "-s", config]
        super().__init__(with_unpacked_modules(samba), 636, folder, quick, stdin=subprocess.DEVNULL)

    def is_up(self):
        return accepts(self.address, 389)

    def change(self, *records):
        """Applies LDIF. `ldapmodify` is given what Doorward is: the name, and Samba's own authority."""
        command = ["ldapmodify", "-a", "-x", "-H", f"ldaps://{HOST}", "-D", "administrator@corp.test", "-w", PASSWORD]
        env = os.environ | self.client_env | {"LDAPTLS_CACERT": str(self.ca)}
        done = subprocess.run(command, input="\n\n".join(records) + "\n", env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    def replace(self, dn, attribute, value):
        self.change(f"dn: {dn}\nchangetype: modify\nreplace: {attribute}\n{attribute}: {value}")
