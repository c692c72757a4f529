"""The files of nginx, Apache, Tinyauth and Authelia come over whole, or the import says what would be lost."""

import base64
import ctypes
import hashlib
import hmac
import json
import os
import pty
import select
import sqlite3
import subprocess
import threading

import bcrypt
import pytest
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from harness import BINARY, NO_LIMIT, command, totp
from test_import import OLD, SECRET, hashed, htpasswd, login, second_step

HASH = hashed()
DOUBLED = HASH.replace("$", "$$")


@pytest.fixture
def server(serve):
    return serve(config=NO_LIMIT)


def openssl(*flags):
    return subprocess.check_output(["openssl", "passwd", *flags, OLD], text=True).strip()


def crypt(setting, password=OLD):
    function = ctypes.CDLL("libcrypt.so.1").crypt
    function.restype = ctypes.c_char_p
    return function(password.encode(), setting.encode()).decode()


def b64(data, extra=b"+/"):
    return base64.b64encode(data, extra).decode().rstrip("=")


def stored(folder, columns):
    database = sqlite3.connect(folder / "doorward-data/doorward.db")
    return database.execute(f"SELECT {columns} FROM accounts ORDER BY username").fetchall()


def run_import(folder, product, text, *flags):
    (folder / "source").write_text(text)
    return command(folder, "import", product, "source", *flags, check=False)


def assert_each_signs_in(server, names):
    answers = {name: [login(server, name, typed).status_code for typed in ("x" + OLD, OLD)] for name in names}
    assert answers == {name: [401, 200] for name in names}
    assert {row[0][:31] for row in stored(server.folder, "password_hash")} == {"$argon2id$v=19$m=65536,t=3,p=4$"}


def test_the_hashes_of_openssl_crypt_and_nginx_sign_in(server):
    hashes = {
        "md5": openssl("-1"),
        "md5-odd": openssl("-1", "-salt", "a_b-c"),
        "md5-unsalted": crypt("$1$$"),
        "apr1-odd": openssl("-apr1", "-salt", "a b!"),
        "sha256-odd": openssl("-5", "-salt", "my-salt_1"),
        "sha512-odd": openssl("-6", "-salt", "my salt+=@#"),
        "sha512-rounds": crypt("$6$rounds=1000$my-salt_1"),
        "yescrypt": crypt("$y$j75$saltsaltsaltsaltsalts.$"),
        "scrypt": crypt("$7$86..../....my.salt$"),
        "ssha": "{SSHA}" + base64.b64encode(hashlib.sha1(OLD.encode() + b"salt").digest() + b"salt").decode(),
        "plain": "{PLAIN}" + OLD,
    }
    lines = "".join(f"{name}:{text}:Hausverwaltungsbuero\n" for name, text in hashes.items())
    (server.folder / ".htpasswd").write_text(lines)
    assert "is a comment" in server.run("import", "htpasswd", ".").stdout
    assert OLD not in str(stored(server.folder, "password_hash"))
    assert_each_signs_in(server, hashes)


def test_the_hashes_of_authelia_sign_in(server):
    password, salt = OLD.encode(), b"\xfb\xef\xbe" * 5
    bcrypt_salt = bcrypt.gensalt(4)
    mac = base64.b64encode(hmac.digest(bcrypt_salt[-22:], password, "sha256"))
    wrapped = bcrypt.hashpw(mac, bcrypt_salt).decode()
    hashes = {
        "argon2": Argon2id(salt=salt, length=32, iterations=3, lanes=4, memory_cost=64).derive_phc_encoded(password),
        "bcrypt-sha256": f"$bcrypt-sha256$v=2,t=2b,r=4${wrapped[-53:-31]}${wrapped[-31:]}",
        "scrypt": f"$scrypt$ln=4,r=8,p=2${b64(salt)}${b64(hashlib.scrypt(password, salt=salt, n=16, r=8, p=2))}",
        "legacy": "{CRYPT}" + crypt("$6$rounds=1000$salt"),
    }
    prefixes = {"sha1": "$pbkdf2$", "sha384": "{PBKDF2-SHA384}"}
    for digest in ("sha1", "sha224", "sha256", "sha384", "sha512"):
        key = hashlib.pbkdf2_hmac(digest, password, salt, 100)
        hashes[digest] = prefixes.get(digest, f"$pbkdf2-{digest}$") + f"100${b64(salt, b'./')}${b64(key, b'./')}"
    users = "".join(f"  {name}:\n    password: '{text}'\n" for name, text in hashes.items())
    (server.folder / "users_database.yml").write_text(f"users:\n{users}")
    server.run("import", "authelia", ".")
    assert_each_signs_in(server, hashes)


def test_authelia_keeps_names_groups_addresses_and_who_is_disabled(tmp_path):
    text = f"""---
users:
  007: &agent
    displayname: "Bond, James"
    password: "{HASH}"  # old
    email: James@example.com
    groups: [dev, admins]
    phone_number: 1
  no:
    <<: *agent
    email: ""
    disabled: yes
...
"""
    said = run_import(tmp_path, "authelia", text).stdout
    assert "WARNING: Authelia keeps TOTP" in said and "phone_number" in said
    assert stored(tmp_path, "username, full_name, email, group_names, disabled, role") == [
        ("007", "Bond, James", "james@example.com", '["admins","dev"]', 0, "viewer"),
        ("no", "Bond, James", None, '["admins","dev"]', 1, "viewer"),
    ]


def test_tinyauth_from_compose_keeps_its_second_factor(server):
    (server.folder / "compose.yml").write_text(f"""services:
  files:
    environment:
      USERS: "other:{DOUBLED}"
  gate:
    image: tinyauth:v4
    environment:
      - USERS=ann:{DOUBLED}:{SECRET},bob:{DOUBLED} # ours
      - USERS_FILE=/more
""")
    said = server.run("import", "tinyauth", "compose.yml").stdout
    assert "Imported 2" in said and '"/more" are not imported' in said
    assert "access_token" in login(server, "bob").json()
    assert second_step(server, "ann", totp(SECRET)) == 200
    assert "cy: new viewer, TOTP" in server.run("import", "tinyauth", f"cy:{HASH}:{SECRET}").stdout


@pytest.mark.parametrize(
    "product, text, cause",
    [
        ("htpasswd", f"ann:{HASH}:{SECRET}", "TOTP secret"),
        ("htpasswd", f"ann:{HASH}:{SECRET.lower()} # phone", "TOTP secret"),
        ("htpasswd", f"ann:{HASH} bob:{HASH}", "several users"),
        ("htpasswd", f"USERS=ann:{HASH}", "import tinyauth"),
        ("htpasswd", f"ann:{DOUBLED}", "doubled"),
        ("htpasswd", f"users:\n  ann:\n    password: {HASH}", "import authelia"),
        ("htpasswd", f"ann:{HASH}:19000:0:99999:7::1:", "shadow file"),
        ("htpasswd", "ann:" + crypt("$md5$salt$"), "SunMD5"),
        ("htpasswd", "ann:plainpassword", "no hash"),
        ("tinyauth", htpasswd("ann", "-m"), "import htpasswd"),
        ("tinyauth", f"ann:{HASH}:Ann from the accounts office", "import htpasswd"),
        ("tinyauth", f"ann:{HASH}:", "TOTP secret cannot be read"),
        ("tinyauth", f"users:\n  ann:\n    password: {HASH}", "not Tinyauth's"),
        ("tinyauth", f"USERS=ann:{HASH},\nbob:{HASH}", "line 2"),
        ("tinyauth", f"USERS=ann:{HASH}\nUSERS=bob:{HASH}", "a second time"),
        ("tinyauth", "TINYAUTH_AUTH_USERSFILE=/users", "import that"),
        ("authelia", f"ann:{HASH}", "not Authelia's"),
        ("authelia", json.dumps({"users": [{"username": "ann", "password": HASH}]}), "not Authelia's"),
        ("authelia", f"users:\n  a: {{password: {HASH}}}\n  a: {{password: {HASH}}}", "same name"),
        ("authelia", f"users:\n  a: {{password: {HASH}}}\nb: {{password: {HASH}}}", "not indented"),
        ("authelia", f"users:\n  a: {{password: {HASH}, disabled: maybe}}", "neither true nor false"),
        ("authelia", f"users:\n  a: {{password: {HASH}, totp: {SECRET}}}", "second factor"),
        ("dumb", json.dumps({"users": [{"username": "a", "password": HASH, "totpSecret": SECRET}]}), "second factor"),
        ("dumb", json.dumps({"mode": "sso", "users": [{"username": "a", "password": HASH}]}), "its mode"),
        ("dotnify", json.dumps({"username": "a", "passwordHash": HASH, "mfa_secret": SECRET}), "second factor"),
    ],
    ids=lambda value: value if len(value) < 15 else "",
)
def test_what_would_be_lost_or_misread_is_refused(tmp_path, product, text, cause):
    refused = run_import(tmp_path, product, text, "--dry-run")
    assert refused.returncode == 1 and cause in refused.stderr and SECRET not in refused.stderr


def test_dumb_s_folder_is_a_source_and_passwords_that_were_off_stay_off(server, tmp_path):
    (tmp_path / "users.json").write_text(json.dumps({"mode": "OIDC", "users": [{"username": "a", "password": HASH}]}))
    assert "Passwords were switched off" in server.run("import", "dumb", tmp_path).stdout
    assert login(server, "a").status_code == 401


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_many_batches_are_all_or_nothing_and_see_each_other(tmp_path, request, engine):
    env = {"DOORWARD_DATABASE_URL": request.getfixturevalue("postgres")} if engine == "postgres" else {}
    users = {f"u{number}": {"password": HASH, "email": f"{number}@example.com"} for number in range(1200)}
    users["u1"]["email"] = users["u1100"]["email"] = "0@example.com"
    (tmp_path / "source").write_text(json.dumps({"users": users}, indent=1))
    arguments = ["import", "authelia", "source", "--admin", "u700"]
    refused = command(tmp_path, *arguments, env=env, check=False).stderr
    assert "u1: " in refused and "u1100: " in refused and refused.count("cannot take") == 2
    assert "Imported 1198" in command(tmp_path, *arguments, "--skip-bad", env=env).stdout
    assert command(tmp_path, *arguments, "--skip-bad", env=env).stdout.count("skipped") == 1198
    listed = command(tmp_path, "user", "list", env=env).stdout
    assert (listed.count("viewer"), listed.count("super_admin")) == (1197, 1)


def test_a_large_import_announces_itself_and_sign_ins_outwait_it(server):
    database = sqlite3.connect(
        server.folder / "doorward-data/doorward.db", isolation_level=None, check_same_thread=False
    )
    # The trigger shows what the settings were while the accounts went in.
    database.executescript("""CREATE TABLE seen (name UNIQUE, value);
        CREATE TRIGGER look AFTER INSERT ON accounts BEGIN INSERT OR IGNORE INTO seen SELECT * FROM settings; END""")
    assert run_import(server.folder, "htpasswd", "".join(f"u{n}:{HASH}\n" for n in range(501))).returncode == 0
    assert database.execute("INSERT OR IGNORE INTO settings SELECT * FROM seen").rowcount == 1
    # Any import has the server read its settings anew.
    assert run_import(server.folder, "htpasswd", f"ann:{HASH}").returncode == 0

    database.execute("BEGIN IMMEDIATE")
    # Longer than a write otherwise waits.
    threading.Timer(7, database.rollback).start()
    assert login(server, "ann").status_code == 200


def test_a_terminal_sees_progress_while_the_import_waits(tmp_path):
    assert run_import(tmp_path, "htpasswd", f"ann:{HASH}").returncode == 0
    (tmp_path / "source").unlink()
    os.mkfifo(tmp_path / "source")
    terminal, its_end = pty.openpty()
    run = [BINARY, "import", "htpasswd", "source"]
    with subprocess.Popen(run, cwd=tmp_path, stdout=subprocess.PIPE, stderr=its_end, text=True) as importing:
        try:
            assert select.select([terminal], [], [], 30)[0] and os.read(terminal, 100).startswith(b"\r")
        finally:
            (tmp_path / "source").write_text(f"bob:{HASH}")
        assert importing.stdout.read().endswith("Imported 1 account.\n")
    os.close(terminal)
    os.close(its_end)
