"""Real certificate authorities and a real name server, all on loopback. The authorities ask only that name server."""

import base64
import json
import re
import socket
import ssl
import subprocess
from http.client import HTTPConnection
from pathlib import Path

from cryptography import x509
from harness import TARGET, Doorward, Process, free_port, http

UNPACKED = TARGET / "tools/daemons"
ZONE = "example.com"
TSIG_SECRET = base64.b64encode(b"the key that may update the zone").decode()


class Knot(Process):
    """Serves ZONE, in which every name leads to 127.0.0.1. `settings` is the [acme.rfc2136] table for it."""

    def __init__(self, folder, records=""):
        folder, port = folder / "knot", free_port()
        folder.mkdir()
        (folder / "zone").write_text(
            f"$ORIGIN {ZONE}.\n$TTL 1\n@ SOA ns admin 1 60 60 60 1\n@ NS ns\n"
            f"@ A 127.0.0.1\nns A 127.0.0.1\n* A 127.0.0.1\n{records}\n"
        )
        (folder / "knot.conf").write_text(
            f"server:\n  rundir: {folder}\n  listen: 127.0.0.1@{port}\n"
            "  udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n"
            f"database:\n  storage: {folder}\n"
            "log:\n  - target: stderr\n    any: info\n"
            f"key:\n  - id: doorward\n    algorithm: hmac-sha256\n    secret: {TSIG_SECRET}\n"
            "acl:\n  - id: update\n    key: doorward\n    action: update\n"
            f"zone:\n  - domain: {ZONE}\n    file: {folder}/zone\n    acl: update\n"
        )
        self.address = f"127.0.0.1:{port}"
        self.settings = f"[acme.rfc2136]\nserver = '{self.address}'\nkey_name = 'doorward'\nsecret = '{TSIG_SECRET}'\n"
        super().__init__([UNPACKED / "usr/sbin/knotd", "--config", "knot.conf"], port, folder)

    def is_up(self):
        return super().is_up() and "loaded, serial" in self.log

    def texts(self, name):
        ask = ["kdig", "@127.0.0.1", "-p", str(self.port), "+short", "TXT", name]
        return re.findall(r'"(.*)"', subprocess.check_output(ask, text=True))


class Pebble(Process):
    """Validates HTTP-01 at `http_port` and TLS-ALPN-01 at `tls_port`. `settings` is the [acme] table for it.

    Each start makes a new root and forgets the accounts. With `start=False` it is down until `start()`.
    """

    def __init__(self, folder, tls, knot, http_port=None, tls_port=None, start=True):
        port, self.management_port, self.tls, self.is_held = free_port(), free_port(), tls, not start
        config = {
            "listenAddress": f"127.0.0.1:{port}",
            "managementListenAddress": f"127.0.0.1:{self.management_port}",
            "certificate": str(tls.certificate),
            "privateKey": str(tls.key),
            "httpPort": http_port or free_port(),
            "tlsPort": tls_port or free_port(),
        }
        (folder / f"pebble-{port}.json").write_text(json.dumps({"pebble": config}))
        self.directory = f"https://127.0.0.1:{port}/dir"
        self.settings = f"[acme]\naccept_terms = true\ndirectory = '{self.directory}'\nca = '{tls.ca}'\n"
        run = [UNPACKED / "usr/bin/pebble", "-config", f"pebble-{port}.json", "-dnsserver", knot.address]
        env = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_AUTHZREUSE": "0", "PEBBLE_WFE_NONCEREJECT": "0"}
        super().__init__(run, port, folder, env)

    def start(self):
        if not self.is_held:
            super().start()
        self.is_held = False

    def stop(self):
        return super().stop() if hasattr(self, "process") else None

    @property
    def root(self):
        """The file of the root that it issues under."""
        path = self.folder / f"pebble-{self.port}-root.pem"
        path.write_text(http().get(f"https://127.0.0.1:{self.management_port}/roots/0", verify=self.tls.ca).text)
        return path

    @property
    def order_count(self):
        return self.log.count("Added order")


class Acme2certifier(Process):
    """Offers DNS-01, and asks by ARI for renewal 65 minutes into 90 days. `settings` is the [acme] table for it."""

    def __init__(self, folder, tls, knot):
        folder, port = folder / "acme2certifier", free_port()
        (folder / "issued").mkdir(parents=True)
        self.folder, self.root = folder, folder / "root.pem"
        make_root = (
            "openssl req -x509 -newkey rsa:2048 -nodes -keyout root.key -out root.pem -subj /CN=Root -days 400 "
            "-addext keyUsage=critical,keyCertSign,cRLSign"
        )
        subprocess.run(make_root.split(), cwd=folder, check=True, capture_output=True)
        self.write_config()
        self.settings = f"[acme]\naccept_terms = true\nemail = 'admin@{ZONE}'\nca = '{tls.ca}'\n"
        self.settings += f"directory = 'https://127.0.0.1:{port}/directory'\n"
        python, script = (
            TARGET / "tools/acme2certifier/bin/python",
            Path(__file__).with_name("acme2certifier_server.py"),
        )
        env = {"ACME_SRV_CONFIGFILE": str(folder / "acme_srv.cfg"), "ACME2CERTIFIER_BASE_DIR": str(folder)}
        super().__init__([python, script, port, knot.port, tls.certificate, tls.key], port, folder, env)

    def write_config(self):
        (self.folder / "acme_srv.cfg").write_text(
            f"[DBhandler]\nhandler: wsgi\ndbfile: {self.folder}/acme.db\n"
            "[CAhandler]\nhandler_module: acme2certifier.cahandlers.openssl_ca_handler\n"
            f"issuing_ca_key: {self.folder}/root.key\nissuing_ca_cert: {self.root}\n"
            f"issuing_ca_crl: {self.folder}/crl.pem\ncert_save_path: {self.folder}/issued\n"
            "cert_validity_days: 90\nca_cert_chain_list: []\n"
            '[Challenge]\nhttp_01_support: False\ntls_alpn_01_support: False\ndns_server_list: ["127.0.0.1"]\n'
            "[Renewalinfo]\nrenewalthreshold_pctg: 0.05\nrenewal_window_duration: 60\n"
        )

    @property
    def issued_count(self):
        return len(list((self.folder / "issued").iterdir()))

    @property
    def orders(self):
        return [json.loads(order) for order in re.findall(r"ORDER (\{.*\})", self.log)]


class AcmeDoorward(Doorward):
    """A server that may have no certificate yet, so that no request can tell whether it is up."""

    def is_up(self):
        return self.log.count("is listening") > self.earlier_starts

    def start(self):
        self.earlier_starts = self.log.count("is listening") if self.log_path.exists() else 0
        super().start()


def update_script(folder, knot):
    """A `dns_command` for `knot`. It notes in the file `calls` its arguments, and our secret key if it can see that."""
    script = folder / "update-dns"
    script.write_text(
        "#!/bin/sh\n"
        f'echo "$@" $DOORWARD_SECRET_KEY >>{folder}/calls\n'
        '[ "$1" = add ] && verb=add || verb=del\n'
        f"env -u LD_PRELOAD knsupdate -y hmac-sha256:doorward:{TSIG_SECRET} <<END\n"
        f'server 127.0.0.1 {knot.port}\nzone {ZONE}.\n$verb $2. 1 TXT "$3"\nsend\nEND\n'
    )
    script.chmod(0o755)
    return script


def connect(port, name, root):
    """An HTTPS connection to loopback, verified for `name` under `root`."""
    context = ssl.create_default_context(cafile=root)
    connection = HTTPConnection(name, port)
    connection.auto_open = False
    with socket.create_connection(("127.0.0.1", port), 30) as plain:
        connection.sock = context.wrap_socket(plain, server_hostname=name)
    return connection


def served(port, name, root):
    """The certificate for `name`, or None while there is none that `root` vouches for."""
    try:
        with connect(port, name, root).sock as stream:
            return x509.load_der_x509_certificate(stream.getpeercert(binary_form=True))
    except OSError:
        return None
