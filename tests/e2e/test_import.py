"""Accounts come over from other products with their passwords and second factors."""

import base64
import hashlib
import json
import sqlite3
import subprocess

import bcrypt
import pytest
from cryptography.fernet import Fernet
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from harness import NO_LIMIT, command, http, totp

SECRET = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"
OLD = "old pässword"


def hashed(password=OLD):
    return bcrypt.hashpw(password.encode()[:72], bcrypt.gensalt(4)).decode()


def htpasswd(name, *flags, password=OLD):
    return subprocess.check_output(
        ["htpasswd", "-nb", *flags, name, password], text=True, stderr=subprocess.DEVNULL
    ).strip()


def login(server, name, password=OLD):
    return server.api().send("POST /auth/login", login=name, password=password)


def second_step(server, name, code):
    return (
        server.api()
        .send("POST /auth/login/mfa", mfa_token=login(server, name).json()["mfa_token"], code=code)
        .status_code
    )


@pytest.fixture
def server(serve):
    return serve(config=NO_LIMIT)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_kind_of_htpasswd_hash_signs_in_and_is_upgraded(server, tmp_path, encoding):
    kinds = {"bcrypt": ["-B"], "apr1": ["-m"], "sha256": ["-2"], "sha512": ["-5", "-r", "2000"], "sha1": ["-s"]}
    lines = ["# people", "", *(htpasswd(name, *flags) for name, flags in kinds.items())]
    (tmp_path / "people").write_text("\r\n".join(lines), encoding=encoding, newline="")
    assert "Setup stays open" in server.run("import", "htpasswd", tmp_path / "people", "--dry-run").stdout
    assert "Imported 5" in server.run("import", "htpasswd", tmp_path / "people", "--admin", "apr1").stdout
    assert "Imported 0" in server.run("import", "htpasswd", tmp_path / "people").stdout
    for name in kinds:
        assert [login(server, name, password).status_code for password in (OLD + "x", OLD, OLD)] == [401, 200, 200]
    stored = sqlite3.connect(server.folder / "doorward-data/doorward.db").execute("SELECT password_hash FROM accounts")
    assert {row[0][:10] for row in stored} == {"$argon2id$"}
    assert server.api()("GET /setup/status")["is_complete"]


def test_one_bad_entry_stops_all_and_each_is_named(tmp_path):
    lines = [
        htpasswd("good", "-B"),
        htpasswd("plain", "-p"),
        "no colon",
        htpasswd("GOOD", "-B"),
        "slow:$2y$31$" + "a" * 53,
    ]
    (tmp_path / "people").write_text("\n".join(lines))
    command(tmp_path, "import", "htpasswd", "people", "--dry-run", check=False)
    assert not (tmp_path / "doorward-data").exists()
    refused = command(tmp_path, "import", "htpasswd", "people", check=False)
    assert refused.returncode == 1 and all(f"cannot take line {line}: " in refused.stderr for line in (2, 3, 4, 5))
    assert "good" not in command(tmp_path, "user", "list").stdout
    assert "Imported 1" in command(tmp_path, "import", "htpasswd", "people", "--skip-bad").stdout


def test_dumb_and_the_tail_that_bcrypt_never_checked(server, tmp_path):
    long = "ü" * 36 + "tail"
    users = [
        {"username": "long", "password": hashed(long)},
        {"username": "off", "password": hashed(), "disabled": True},
    ]
    (tmp_path / "users.json").write_text(json.dumps({"users": users}))
    server.run("import", "dumb", tmp_path / "users.json")
    assert [login(server, "long", password).status_code for password in ("ü" * 36 + "typo", long)] == [200, 200]
    assert "disabled" in login(server, "off").text


def test_dotnify_from_redis(server, redis):
    key = hashlib.scrypt(OLD.encode(), salt=b"s" * 16, n=16384, r=8, p=1).hex()
    record = json.dumps({"username": "admin", "passwordHash": f"scrypt:{(b's' * 16).hex()}:{key}"})
    subprocess.run(["redis-cli", "-u", redis.url, "set", "dotnify:admin", record], check=True)
    assert "new super_admin" in server.run("import", "dotnify", redis.url).stdout
    assert [login(server, "admin", password).status_code for password in ("wrong", OLD)] == [401, 200]


def test_meshdash_with_roles_totp_and_backup_codes(server, tmp_path):
    with sqlite3.connect(source := tmp_path / "mesh.db") as database:
        database.execute(
            "CREATE TABLE users (id, username, hashed_password, disabled, role, totp_secret, totp_enabled, backup_codes)"
        )
        rows = [
            (1, "root", hashed(), 0, 0, SECRET, 1, json.dumps([hashed("ABCDEF12")])),
            (2, "op", hashed(), 0, 1, SECRET, 0, None),
        ]
        database.executemany("INSERT INTO users VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
    before = source.read_bytes()
    plan = server.run("import", "meshdash", source).stdout
    assert "root: new super_admin, TOTP\n" in plan and "op: new operator\n" in plan and source.read_bytes() == before
    assert [second_step(server, "root", code) for code in (totp(SECRET), "abcdef12", "ABCDEF12")] == [200, 200, 401]


def test_a_journal_is_read_through_a_link_and_a_clash_that_loses_totp_is_told(tmp_path):
    database = sqlite3.connect(tmp_path / "mesh.db", isolation_level=None)
    database.execute(
        "CREATE TABLE users AS SELECT 1 id, 'ann' username, ? hashed_password, ? totp_secret, 0 totp_enabled",
        (hashed(), SECRET),
    )
    database.executescript("PRAGMA journal_mode = WAL; UPDATE users SET totp_enabled = 1")
    (tmp_path / "link.db").symlink_to(tmp_path / "mesh.db")
    assert "TOTP" in command(tmp_path, "import", "meshdash", "link.db", "--dry-run").stdout
    (tmp_path / "people").write_text(htpasswd("ann", "-B"))
    command(tmp_path, "import", "htpasswd", "people")
    assert "WARNING" in command(tmp_path, "import", "meshdash", "link.db").stdout
    assert "here already" in command(tmp_path, "import", "htpasswd", "people", "--admin", "ann", check=False).stderr


def test_codex_lb_never_loses_its_second_factor(serve, tmp_path):
    server, key = serve("--dialect", "codex-lb"), Fernet.generate_key()
    with sqlite3.connect(tmp_path / "store.db") as database:
        database.execute("CREATE TABLE dashboard_settings (password_hash, totp_secret_encrypted)")
        database.execute(
            "INSERT INTO dashboard_settings VALUES (?, ?)", (hashed(), Fernet(key).encrypt(SECRET.encode()))
        )
    assert "encryption.key" in server.run("import", "codex-lb", tmp_path, check=False).stderr
    (tmp_path / "encryption.key").write_bytes(key)
    server.run("import", "codex-lb", tmp_path)
    client, api = http(), f"{server.url}/api/dashboard-auth"
    assert client.post(f"{api}/password/login", json={"password": OLD}).json()["totpRequiredOnLogin"]
    assert client.post(f"{api}/totp/verify", json={"code": totp(SECRET)}).json()["authenticated"]


def test_freesdn_keeps_tenants_apart(server, postgres):
    key = base64.urlsafe_b64encode(hashlib.pbkdf2_hmac("sha256", b"their key", b"webhook-secret-salt-v1", 260_000))
    argon2 = Argon2id(salt=b"s" * 16, length=32, iterations=2, lanes=1, memory_cost=64).derive_phc_encoded(OLD.encode())
    one, two = (f"'{digit * 32}'::uuid" for digit in "12")
    script = f"""CREATE SCHEMA core;
        CREATE TABLE core.organizations AS SELECT *, name AS slug, TRUE AS is_active, NULL::date AS deleted_at
            FROM (VALUES ({one}, 'one'), ({two}, 'two')) AS it (id, name);
        CREATE TABLE core.users AS SELECT *, gen_random_uuid() AS id, username || '@example.com' AS email,
            '{argon2}' AS hashed_password, TRUE AS is_active, username <> 'bob' AS is_verified,
            'fernet:{Fernet(key).encrypt(SECRET.encode()).decode()}' AS mfa_secret,
            '["{hashed("0123456789")}"]'::jsonb AS mfa_backup_codes
            FROM (VALUES ('root', 'super_admin', NULL, FALSE, NULL), ('ann', 'org_admin', {one}, TRUE, NULL),
                ('bob', 'viewer', {two}, FALSE, NULL), ('gone', 'viewer', {two}, FALSE, now()))
            AS it (username, role, organization_id, mfa_enabled, deleted_at)"""
    subprocess.run(["psql", "--quiet", postgres, "-v", "ON_ERROR_STOP=1", "-c", script], check=True)
    assert "SECRET_KEY" in server.run("import", "freesdn", postgres, check=False).stderr
    assert "Imported 3" in server.run("import", "freesdn", postgres, env={"SECRET_KEY": "their key"}).stdout
    assert [second_step(server, "ann", code) for code in (totp(SECRET), "0123456789")] == [200, 200]
    root = server.api()
    root.headers["Authorization"] = f"Bearer {login(server, 'root').json()['access_token']}"
    assert {it["slug"]: it["user_count"] for it in root("GET /organizations/")["items"]} == {
        "default": 1,
        "one": 1,
        "two": 1,
    }
    assert {it["username"] for it in root("GET /users/")["items"] if it["is_verified"]} == {"root", "ann"}
