"""Has a release's binary write the fixture that every later release must open. In tests/e2e:

    TEST_POSTGRES_URL=postgres://… python -m released.make PATH/TO/doorward COMMIT

A fixture is never made anew or edited: it stands for what users have. Its secrets protect nothing.
"""

import argparse
import gzip
import hashlib
import json
import os
import re
import secrets
import socket
import sqlite3
import subprocess
import tarfile
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

import bcrypt
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from released import surface
from released.stage import API, CALLBACK, SIGN_IN_HOST, Client, Clock, Json, Neighbours, Passkey, bearer, cookies

# Long past, so that a test which forgets to set the clock fails at once, and not on some later day.
MADE_AT = int(datetime(2025, 1, 15, 12, tzinfo=UTC).timestamp())
PASSWORD = "Correct-horse-9"
FOREIGN_PASSWORD = "old pässword"
APPS = {"wiki": None, "open": "dumb"} | {name: name for name in ("freesdn", "dumb", "dotnify", "codex-lb", "meshdash")}
VIEWS = ["/users/?per_page=200", "/organizations/", "/auth/sso/providers", "/audit-log/?per_page=200"]


def config() -> str:
    text = f"public_url = 'http://{SIGN_IN_HOST}'\nallow_registration = true\n\n[limits]\nsign_ins_per_minute = 1000\n"
    for name, dialect in APPS.items():
        text += f"\n[[app]]\nname = '{name}'\nhost = '{name}.localhost'\nupstream = 'UPSTREAM'\n"
        text += f"dialect = '{dialect}'\n" if dialect else ""
    return text


def bcrypt_hash(password: str) -> str:
    return bcrypt.hashpw(password.encode(), bcrypt.gensalt(4)).decode()


class Install:
    """A server of the release, filled as its users would. `known` gathers what they would hold afterwards."""

    def __init__(self, binary: Path, folder: Path, neighbours: Neighbours) -> None:
        self.binary, self.folder, self.neighbours, self.clock = binary, folder, neighbours, Clock(MADE_AT)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.anyone = self.root = Client(probe.getsockname()[1])
        self.known: Json = {"passwords": {}, "second_factors": {}, "credentials": {}, "refresh_tokens": {}}
        self.ids: dict[str, str] = {}
        (folder / "doorward.toml").write_text(config().replace("UPSTREAM", neighbours.url))

    def run(self, *arguments: str, **env: str) -> str:
        line = [str(self.binary), *arguments, "--config", "doorward.toml"]
        return subprocess.check_output(line, cwd=self.folder, env=os.environ | self.clock.env | env, text=True).strip()

    @contextmanager
    def serving(self) -> Iterator[None]:
        line = [str(self.binary), "serve", "--config", "doorward.toml", "--listen", f"127.0.0.1:{self.anyone.port}"]
        with subprocess.Popen(line, cwd=self.folder, env=os.environ | self.clock.env) as server:
            try:
                while not self.is_listening():
                    assert server.poll() is None, "the server did not start"
                    time.sleep(0.1)
                yield
            finally:
                server.terminate()

    def is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.anyone.port)) == 0

    def signed_in(self, name: str) -> Client:
        tokens = self.anyone.api("POST /auth/login", login=name, password=PASSWORD)
        return self.anyone.holding(bearer(tokens["access_token"]))

    def keep_password(self, name: str, password: str = PASSWORD, status: int = 200) -> None:
        self.known["passwords"][name] = {"password": password, "status": status}

    def keep(self, what: str, client: Client, route: str = "GET /api/data", status: int = 200) -> None:
        """Records a request that carries a credential, with whom the app or the API takes its sender for."""
        reply = client.send(route)
        assert reply.status_code == status, f"{what}: {reply.status_code} {reply.text}"
        seen = reply.json() if status == 200 else {}
        caller = {name: value for name, value in seen.items() if name.startswith("remote-") or name == "username"}
        request = {"host": client.host, "route": route, "headers": client.headers}
        self.known["credentials"][what] = request | {"status": status, "caller": caller}

    def add(self, name: str, role: str = "viewer", **fields: Json) -> str:
        fields |= {"username": name, "email": f"{name}@example.com", "password": PASSWORD, "role": role}
        self.ids[name] = self.root.api("POST /users/", **fields)["id"]
        self.keep_password(name)
        return f"/users/{self.ids[name]}"

    def set_up(self) -> None:
        """By MeshDash's wizard, the one way in which a chosen signing key gets into the store."""
        self.known["signing_key"] = key = secrets.token_hex(32)
        self.anyone.holding({"X-Setup-Token": self.run("token", "setup")}).at("meshdash").call(
            "POST /api/system/config/initial-setup",
            username="root",
            password=PASSWORD,
            AUTH_SECRET_KEY=key,
            AUTH_TOKEN_EXPIRE_MINUTES=600,
        )
        self.known["signed_minutes"] = 600
        self.keep_password("root")
        self.root = self.signed_in("root")
        self.known["root"] = self.root.headers

    def accounts(self) -> None:
        other = self.root.api("POST /organizations/", name="Zweigstelle Köln", slug="other", settings={"a": [1, "李"]})
        self.add("vera", full_name='Véra 李 "V" O\'Neil\\', groups=["ops", "a,b"])
        self.add("otto", "operator", groups=["ops"])
        self.add("sita", "site_admin")
        self.add("olga", "org_admin", organization_id=other["id"])
        self.add("connie", confined_to="dumb")
        self.root.api(f"DELETE {self.add('gone')}")
        self.keep_password("gone", status=401)
        self.known["former_name"] = "gone"
        self.add("lena")
        for _ in range(5):
            self.anyone.send(f"POST {API}/auth/login", {"login": "lena", "password": "wrong"})
        self.keep_password("lena", status=423)
        self.anyone.api("POST /auth/register", email="waiting@example.com", password=PASSWORD)
        self.keep_password("waiting@example.com")
        link = self.root.api(f"POST {self.add('rita')}/reset-link")["reset_url"]
        self.known["reset"] = {"name": "rita", "token": link.split("token=")[1]}

    def imported_accounts(self) -> None:
        password, salt = FOREIGN_PASSWORD.encode(), secrets.token_bytes(16)
        kinds = {"bcrypt": "-B", "apr1": "-m", "sha256": "-2", "sha512": "-5", "sha1": "-s"}
        lines = [
            subprocess.check_output(["htpasswd", "-nb", flag, name, FOREIGN_PASSWORD], text=True)
            for name, flag in kinds.items()
        ]
        argon2 = Argon2id(salt=salt, length=32, iterations=2, lanes=1, memory_cost=64).derive_phc_encoded(password)
        (self.folder / "htpasswd").write_text("".join(lines) + f"argon2:{argon2}\n")
        scrypt = f"scrypt:{salt.hex()}:{hashlib.scrypt(password, salt=salt, n=16384, r=8, p=1).hex()}"
        (self.folder / "dotnify").write_text(json.dumps({"username": "scrypt", "passwordHash": scrypt}))
        secret, code = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP", "ABCDEF12"
        with closing(sqlite3.connect(self.folder / "meshdash")) as database:
            database.execute(
                "CREATE TABLE users AS SELECT 1 id, 'mesh' username, ? hashed_password, ? totp_secret,"
                " 1 totp_enabled, ? backup_codes",
                (bcrypt_hash(FOREIGN_PASSWORD), secret, json.dumps([bcrypt_hash(code)])),
            )
        for product in ("htpasswd", "dotnify", "meshdash"):
            self.run("import", product, product)
        self.known["imported"] = [*kinds, "argon2", "scrypt"]
        for name in self.known["imported"]:
            self.keep_password(name, FOREIGN_PASSWORD)
        self.known["second_factors"]["mesh"] = {"password": FOREIGN_PASSWORD, "totp": secret, "code": code, "spent": []}

    def second_factors(self) -> None:
        self.add("tom")
        self.add("pia")
        del self.known["passwords"]["tom"], self.known["passwords"]["pia"]
        tom = self.signed_in("tom")
        enrolment = tom.api("POST /auth/mfa/setup", password=PASSWORD)
        secret, (spent, code, *_) = enrolment["secret"], enrolment["backup_codes"]
        tom.api("POST /auth/mfa/enable", code=self.clock.totp(secret))
        self.keep("a session that a new second factor ended", tom, f"GET {API}/auth/me", 401)
        pending = self.anyone.api("POST /auth/login", login="tom", password=PASSWORD)["mfa_token"]
        self.anyone.api("POST /auth/login/mfa", mfa_token=pending, code=spent)
        self.known["second_factors"]["tom"] = {"password": PASSWORD, "totp": secret, "code": code, "spent": [spent]}

        pia, passkey = self.signed_in("pia"), Passkey(secrets.token_hex(31))
        asked = pia.api("POST /auth/passkeys/options", password=PASSWORD)
        pia.api(
            "POST /auth/passkeys", name="Phone", ticket=asked["ticket"], credential=passkey.create(asked["options"])
        )
        self.known["passkey"] = {"name": "pia", "authenticator": asdict(passkey)}

    def keys(self) -> None:
        def key(owner: str, **fields: Json) -> tuple[Client, str]:
            made = self.signed_in(owner).api("POST /api-keys/", name=f"Key of {owner}", **fields)
            return self.anyone.holding({"X-API-Key": made["key"]}), made["id"]

        self.keep("a key without scopes", key("vera")[0].at("wiki"))
        scoped, _ = key("otto", scopes=["app.wiki:read"], expires_in_days=30)
        self.keep("a key within its scopes", scoped.at("wiki"))
        self.keep("a key beyond its scopes", scoped.at("dumb"), status=403)
        self.keep("a key of another organization", key("olga")[0].at("wiki"), status=403)
        deleted, key_id = key("sita")
        sita = self.signed_in("sita")
        sita.api(f"DELETE /api-keys/{key_id}")
        self.keep("a deleted key", deleted.at("wiki"), status=401)
        revoked, _ = key("sita")
        sita.api("POST /auth/logout-all")
        self.keep("a revoked key", revoked.at("wiki"), status=401)
        account = self.add("dora")
        idle, _ = key("dora")
        self.root.api(f"PATCH {account}", is_active=False)
        self.keep("a key of a disabled account", idle.at("wiki"), status=401)
        refusal = self.anyone.send(f"POST {API}/auth/login", {"login": "dora", "password": PASSWORD})
        self.keep_password("dora", status=refusal.status_code)

    def browser_sessions(self) -> None:
        def follow(client: Client, url: str) -> Json:
            parts = urlsplit(url)
            return client.send(f"GET {parts.path}?{parts.query}")

        def signed_in(name: str) -> Client:
            form = self.anyone.send("GET /_doorward/login")
            fields = {"csrf": re.findall(r"doorward_form=([^;]+)", cookies(form)["Cookie"])[0]}
            fields |= {"username": name, "password": PASSWORD}
            return self.anyone.holding(
                cookies(self.anyone.holding(cookies(form)).send("POST /_doorward/login", form=fields))
            )

        browser, wiki = signed_in("vera"), self.anyone.at("wiki")
        begun = wiki.send("GET /_doorward/enter?next=/")
        handed = follow(browser, begun.headers["location"])
        entered = follow(wiki.holding(cookies(begun)), handed.headers["location"])
        self.keep("a browser's session", browser, f"GET {API}/auth/me")
        self.keep("a handed-over session", wiki.holding(cookies(entered)))
        self.keep("a handed-over session at another app", wiki.holding(cookies(entered)).at("dumb"), status=401)

    def token_sessions(self) -> None:
        for what, client, prefix, login in [
            ("the API", self.anyone, f"{API}/auth", {"login": "otto"}),
            ("FreeSDN", self.anyone.at("freesdn"), "/api/v1/auth", {"login": "otto"}),
            ("DUMB", self.anyone.at("dumb"), "/api/auth", {"username": "connie"}),
        ]:
            first = client.call(f"POST {prefix}/login", password=PASSWORD, **login)
            tokens = client.call(f"POST {prefix}/refresh", refresh_token=first["refresh_token"])
            route = f"GET {API}/auth/me" if client is self.anyone else "GET /api/data"
            self.keep(f"an access token of {what}", client.holding(bearer(tokens["access_token"])), route)
            self.known["refresh_tokens"][what] = {
                "host": client.host,
                "route": f"POST {prefix}/refresh",
                "live": tokens["refresh_token"],
                "spent": first["refresh_token"],
            }
        left = self.signed_in("otto")
        left.api("POST /auth/logout")
        self.keep("a session that signed out", left, f"GET {API}/auth/me", 401)

    def other_dialects(self) -> None:
        dotnify, meshdash, codex = (self.anyone.at(app) for app in ("dotnify", "meshdash", "codex-lb"))
        token = dotnify.call("POST /api/auth/login", username="vera", password=PASSWORD)["data"]["token"]
        self.keep("a token of Dotnify", dotnify.holding(bearer(token)))
        entered = meshdash.send("POST /login", form={"username": "otto", "password": PASSWORD})
        self.keep("a cookie of MeshDash", meshdash.holding(cookies(entered)))

        setup = {"password": PASSWORD, "bootstrapToken": self.run("token", "setup")}
        holder = codex.holding(cookies(codex.send("POST /api/dashboard-auth/password/setup", setup)))
        secret = holder.call("POST /api/dashboard-auth/totp/setup/start", any=True)["secret"]
        holder.call("POST /api/dashboard-auth/totp/setup/confirm", secret=secret, code=self.clock.totp(secret))
        self.keep("a cookie of Codex-LB", holder)
        self.known["shared"] = {"password": PASSWORD, "totp": secret}

        unguarded = self.anyone.at("open")
        token = unguarded.call("POST /api/auth/login", username="root", password=PASSWORD)["access_token"]
        unguarded.holding(bearer(token)).call("POST /api/auth/disable")
        self.keep("nothing, at an app that is switched off", unguarded)
        self.keep("nothing, at an app that is switched on", self.anyone.at("dumb"), status=401)

    def providers(self) -> None:
        client_secret, bind_password = secrets.token_hex(12), secrets.token_hex(12)
        oidc = self.root.api(
            "POST /auth/sso/providers",
            name="Company",
            slug="company",
            protocol="oidc",
            status="active",
            oidc_issuer=self.neighbours.url,
            oidc_client_id="doorward",
            oidc_client_secret=client_secret,
            role_mapping={"operator": "staff"},
            extra_settings={"allowed_redirect_uris": [CALLBACK]},
        )
        ldap = self.root.api(
            "POST /auth/sso/providers",
            name="Directory",
            slug="directory",
            protocol="ldap",
            ldap_url="ldaps://ldap.invalid",
            ldap_base_dn="dc=example,dc=com",
            ldap_bind_dn="cn=doorward,dc=example,dc=com",
            ldap_bind_password=bind_password,
        )
        linked = self.neighbours.sign_in(self.anyone, self.clock, "subject-1", "sso")["user"]["id"]
        self.known["oidc"] = {"id": oidc["id"], "secret": client_secret, "subject": "subject-1", "account": linked}
        self.known["ldap"] = {"id": ldap["id"], "secret": bind_password}

    def fill(self) -> None:
        self.set_up()
        self.accounts()
        self.imported_accounts()
        self.second_factors()
        self.keys()
        self.browser_sessions()
        self.token_sessions()
        self.other_dialects()
        self.providers()


def postgres_dump(install: Install) -> bytes:
    """The release restores its backup, so that one set of secrets opens every form."""
    server, name = os.environ["TEST_POSTGRES_URL"], f"released_{uuid.uuid4().hex}"
    url = f"{server.rsplit('/', 1)[0]}/{name}"
    subprocess.run(["psql", "--quiet", server, "-c", f"CREATE DATABASE {name}"], check=True)
    try:
        install.run("restore", "backup", DOORWARD_DATABASE_URL=url)
        dump = subprocess.check_output(["pg_dump", "--no-owner", "--no-privileges", url])
    finally:
        subprocess.run(["psql", "--quiet", server, "-c", f"DROP DATABASE {name}"], check=True)
    # Not every psql knows these.
    return re.sub(rb"(?m)^\\(un)?restrict .*\n", b"", dump)


def without_owner(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def make(binary: Path, target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, Neighbours() as neighbours:
        install = Install(binary, folder := Path(scratch), neighbours)
        with install.serving():
            install.fill()
            views = {path: install.root.api(f"GET {path}") for path in VIEWS}
            openapi = install.anyone.call("GET /_doorward/openapi.json")
        install.run("backup", "backup")
        packed = {
            "backup": (folder / "backup").read_bytes(),
            "postgres.sql": postgres_dump(install),
            "views.json": json.dumps(views).encode(),
            "openapi.json": json.dumps(openapi).encode(),
        }
        plain = {
            "secrets.json": {"made_at": install.clock.now()} | install.known,
            "command-line.json": surface.command_line(binary),
        }
        target.mkdir()
        with tarfile.open(target / "data.tar.gz", "w:gz") as archive:
            archive.add(folder / "doorward-data", "doorward-data", filter=without_owner)
        for name, data in packed.items():
            (target / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))
        for name, value in plain.items():
            (target / name).write_text(json.dumps(value, indent=1, ensure_ascii=False) + "\n")
        (target / "doorward.toml").write_text(config())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path, help="the release's own binary")
    parser.add_argument("commit", help="the name of the new folder")
    given = parser.parse_args()
    make(given.binary.resolve(), Path(__file__).parent / given.commit)
