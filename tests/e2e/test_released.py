"""What a release stored opens whole, and what it offered is still there. `released/make.py` makes the fixtures.

Sessions and links expire, so the binary runs with its clock set to two minutes after the fixture was made.
"""

import gzip
import json
import socket
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jwt
import pytest
from harness import BINARY, Doorward, command, http
from released import surface
from released.stage import API, Client, Clock, Neighbours, Passkey, bearer, cookies

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("released/*/secrets.json"))
assert RELEASES
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def unpacked(release, name):
    return gzip.decompress((release / f"{name}.gz").read_bytes())


def tables(backup):
    found = {}
    for line in map(json.loads, backup.splitlines()[1:-1]):
        if isinstance(line, dict):
            columns, rows = line["columns"], found.setdefault(line["table"], [])
        else:
            row = dict(zip(columns, line, strict=True))
            # A restore resets this column of backend_links, so that each backend hears of its accounts again.
            row.pop("account_version", None)
            rows.append(row)
    return found


def includes(new, old):
    """Objects may have gained fields."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(name in new and includes(new[name], old[name]) for name in old)
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(includes, new, old))
    return new == old


class Upgraded:
    """Today's server on a release's data. The checks that only read come first."""

    def __init__(self, release, known, clock, server, neighbours):
        self.release, self.known, self.clock, self.server, self.neighbours = release, known, clock, server, neighbours
        self.anyone = Client(server.port)
        self.root = self.anyone.holding(known["root"])

    def login(self, name, password):
        return self.anyone.send(f"POST {API}/auth/login", {"login": name, "password": password})

    def whose(self, tokens):
        return self.anyone.holding(bearer(tokens["access_token"])).api("GET /auth/me")["username"]

    def no_row_is_lost(self):
        self.server.run("backup", "today")
        today = tables((self.server.folder / "today").read_bytes())
        for table, rows in tables(unpacked(self.release, "backup")).items():
            assert rows, f"the fixture has no {table}"
            assert [row for row in rows if not any(includes(kept, row) for kept in today[table])] == [], table

    def the_api_shows_the_same(self):
        for path, shown in json.loads(unpacked(self.release, "views.json")).items():
            assert includes(self.root.api(f"GET {path}"), shown), path

    def sessions_and_keys_get_the_same_answers(self):
        for what, kept in self.known["credentials"].items():
            reply = Client(self.server.port, kept["host"], kept["headers"]).send(kept["route"])
            assert reply.status_code == kept["status"], what
            assert not kept["caller"] or includes(reply.json(), kept["caller"]), what

    def refresh_tokens_work_once(self):
        for what, kept in self.known["refresh_tokens"].items():
            client = Client(self.server.port, kept["host"])
            replies = [client.send(kept["route"], {"refresh_token": kept[which]}) for which in ("live", "spent")]
            assert [reply.status_code for reply in replies] == [200, 401], what

    def passwords_get_the_same_answers(self):
        def check(name, kept):
            if kept["status"] == 423:
                return self.a_lock_holds_until_it_is_lifted(name, kept["password"])
            # Hashing takes most of this test's time, so Doorward's own kind of hash gets one wrong password in all.
            if name == "root" or name in self.known["imported"]:
                assert self.login(name, "wrong").status_code == 401, name
            assert self.login(name, kept["password"]).status_code == kept["status"], name

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(check, self.known["passwords"], self.known["passwords"].values()))

    def a_lock_holds_until_it_is_lifted(self, name, password):
        # Format 1 counted failures for the account alone, and only a name's own count is told with 423 now.
        is_told = any(
            not row["subject"].startswith("account:") for row in tables(unpacked(self.release, "backup"))["failures"]
        )
        assert self.login(name, password).status_code == (423 if is_told else 401), name
        [account] = self.root.api(f"GET /users/?search={name}")["items"]
        self.root.api(f"POST /users/{account['id']}/unlock")
        assert self.login(name, password).status_code == 200, name

    def second_factors_are_asked_for_and_work(self):
        for name, kept in self.known["second_factors"].items():
            codes = {self.clock.totp(kept["totp"]): 200, kept["code"]: 200} | dict.fromkeys(kept["spent"], 401)
            for code, status in codes.items():
                step = {"mfa_token": self.login(name, kept["password"]).json()["mfa_token"], "code": code}
                assert self.anyone.send(f"POST {API}/auth/login/mfa", step).status_code == status, (name, code)

    def the_passkey_signs_in(self):
        kept, asked = self.known["passkey"], self.anyone.api("POST /auth/login/passkey/options", mfa_token=None)
        answer = Passkey(**kept["authenticator"]).get(asked["options"], counter=2)
        tokens = self.anyone.api("POST /auth/login/passkey", ticket=asked["ticket"], credential=answer)
        assert self.whose(tokens) == kept["name"]

    def the_shared_password_and_its_code_sign_in(self):
        kept, codex = self.known["shared"], self.anyone.at("codex-lb")
        first = codex.send("POST /api/dashboard-auth/password/login", {"password": kept["password"]})
        assert first.json()["totpRequiredOnLogin"]
        pending, code = codex.holding(cookies(first)), self.clock.totp(kept["totp"])
        assert pending.call("POST /api/dashboard-auth/totp/verify", code=code)["authenticated"]

    def the_app_keeps_its_signing_key_and_lifetime(self):
        form = {"username": "root", "password": self.known["passwords"]["root"]["password"]}
        entered = self.anyone.at("meshdash").send("POST /login", form=form)
        token = cookies(entered)["Cookie"].split("Bearer ")[1].split('"')[0]
        claims = jwt.decode(token, self.known["signing_key"], ["HS256"], options={"verify_exp": False})
        assert round((claims["exp"] - claims["iat"]) / 60) == self.known["signed_minutes"]

    def the_reset_link_works_once(self):
        kept, password = self.known["reset"], "Another-horse-10"
        reset = {"token": kept["token"], "new_password": password}
        assert [self.anyone.send(f"POST {API}/auth/password/reset", reset).ok for _ in range(2)] == [True, False]
        assert self.whose(self.login(kept["name"], password).json()) == kept["name"]

    def a_former_name_stays_taken(self):
        for name, is_free in [(self.known["former_name"], False), ("unused", True)]:
            email = f"{name}@example.org"
            self.anyone.api("POST /auth/register", email=email, password="Another-horse-10")
            [account] = self.root.api(f"GET /users/?search={email}")["items"]
            assert (account["username"] == name) == is_free, account["username"]

    def the_provider_gets_its_secret_and_finds_its_account(self):
        kept = self.known["oidc"]
        self.root.api(f"PATCH /auth/sso/providers/{kept['id']}", oidc_issuer=self.neighbours.url)
        # Under another name and address, so that only the stored link can lead to the account.
        signed_in = self.neighbours.sign_in(self.anyone, self.clock, kept["subject"], "renamed")
        assert signed_in["user"]["id"] == kept["account"]
        assert self.neighbours.client_credentials == f"doorward:{kept['secret']}"

    def the_directory_gets_its_secret(self):
        path = f"/auth/sso/providers/{self.known['ldap']['id']}"
        with socket.create_server(("127.0.0.1", 0)) as directory, ThreadPoolExecutor() as pool:
            directory.settimeout(30)
            self.root.api(
                f"PATCH {path}", ldap_url=f"ldap://127.0.0.1:{directory.getsockname()[1]}", ldap_use_tls=False
            )
            pool.submit(self.root.send, f"POST {API}{path}/test")
            with directory.accept()[0] as connection:
                assert self.known["ldap"]["secret"].encode() in connection.recv(4096)


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
@pytest.mark.parametrize("form", ["database", "backup"])
def test_its_data_opens_whole(release, form, engine, tmp_path, own, request):
    known = json.loads((release / "secrets.json").read_text())
    clock = Clock(known["made_at"] + 120)
    env = clock.env | {"DOORWARD_PASSWORDS_WORKERS": "2"}
    with tarfile.open(release / "data.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    if (form, engine) != ("database", "sqlite"):
        for file in tmp_path.glob("doorward-data/doorward.db*"):
            file.unlink()
    if engine == "postgres":
        env["DOORWARD_DATABASE_URL"] = request.getfixturevalue("postgres")
    if form == "backup":
        (tmp_path / "backup").write_bytes(unpacked(release, "backup"))
        command(tmp_path, "restore", "backup", env=env)
    elif engine == "postgres":
        load = ["psql", "--quiet", "--single-transaction", "-v", "ON_ERROR_STOP=1", env["DOORWARD_DATABASE_URL"]]
        subprocess.run([*load, "-f", "-"], input=unpacked(release, "postgres.sql"), check=True)

    with Neighbours() as neighbours:
        config = (release / "doorward.toml").read_text().replace("UPSTREAM", neighbours.url)
        upgraded = Upgraded(release, known, clock, own(Doorward(tmp_path, config=config, env=env)), neighbours)
        upgraded.no_row_is_lost()
        upgraded.the_api_shows_the_same()
        upgraded.sessions_and_keys_get_the_same_answers()
        upgraded.refresh_tokens_work_once()
        upgraded.passwords_get_the_same_answers()
        upgraded.second_factors_are_asked_for_and_work()
        upgraded.the_passkey_signs_in()
        upgraded.the_shared_password_and_its_code_sign_in()
        upgraded.the_app_keeps_its_signing_key_and_lifetime()
        upgraded.the_reset_link_works_once()
        upgraded.a_former_name_stays_taken()
        upgraded.the_provider_gets_its_secret_and_finds_its_account()
        upgraded.the_directory_gets_its_secret()


def test_its_backup_is_restored_with_every_credential_revoked(release, tmp_path):
    with tarfile.open(release / "data.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    for file in tmp_path.glob("doorward-data/doorward.db*"):
        file.unlink()
    (tmp_path / "backup").write_bytes(unpacked(release, "backup"))
    assert "are revoked" in command(tmp_path, "restore", "backup", "--revoke-all").stdout
    command(tmp_path, "backup", "after")
    after = tables((tmp_path / "after").read_bytes())
    for table in ("sessions", "api_keys"):
        assert {row["revoked"] for row in after[table]} == {True}


def test_nothing_is_gone_from_its_api(release, serve):
    today = http().get(f"{serve().url}/_doorward/openapi.json").json()
    assert list(surface.gone_from_api(json.loads(unpacked(release, "openapi.json")), today)) == []


def test_nothing_is_gone_from_its_command_line(release):
    old = json.loads((release / "command-line.json").read_text())
    assert list(surface.gone_from_command_line(old, BINARY)) == []
