"""Secrets, certificates and keys in the files that people really have."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest
from harness import PASSWORD, command, http

KEY = "k" * 32


def test_secrets_and_a_joined_chain_are_read_as_windows_wrote_them(serve, tmp_path, tls):
    def windows(text, encoding):
        return f"\ufeff{text}".replace("\n", "\r\n").encode(encoding)

    chain = windows(tls.ca.read_text().strip(), "utf-8") + windows(tls.ca.read_text(), "utf-16-le") + b"\x1a"
    (tmp_path / "chain.pem").write_bytes(windows(tls.certificate.read_text().strip(), "utf-8") + chain)
    (tmp_path / "key.pem").write_bytes(windows(tls.key.read_text(), "utf-16-le"))
    (tmp_path / "password").write_bytes(windows(f"{PASSWORD}\n\n", "utf-16-le"))
    config = "initial_admin_username = 'alice'\ninitial_admin_password_file = '../password'\n"
    server = serve(config=config + "tls = { certificate = '../chain.pem', key = '../key.pem' }", ca=tls.ca)
    login = {"login": "alice", "password": PASSWORD}
    assert http().post(f"{server.url}/_doorward/api/v1/auth/login", json=login, verify=tls.ca).status_code == 200
    client = ["openssl", "s_client", "-showcerts", "-connect", f"127.0.0.1:{server.port}"]
    assert subprocess.run(client, input="", capture_output=True, text=True).stdout.count("BEGIN CERTIFICATE") == 3


def test_a_password_of_two_lines_makes_no_admin(tmp_path):
    (tmp_path / "password").write_text(f"{PASSWORD}\nfor alice\n")
    env = {"DOORWARD_INITIAL_ADMIN_USERNAME": "alice", "DOORWARD_INITIAL_ADMIN_PASSWORD_FILE": "password"}
    assert "holds a line break" in command(tmp_path, "check", env=env, check=False).stderr


def test_a_blank_line_is_no_part_of_a_new_secret_key(tmp_path):
    (tmp_path / "key").write_bytes(f"{KEY}\r\n\r\n".encode())
    add = ["user", "add", "alice", "--password-stdin"]
    command(tmp_path, *add, stdin=f"{PASSWORD}\n\n", env={"DOORWARD_SECRET_KEY_FILE": "key"})
    assert "alice" in command(tmp_path, "user", "list", env={"DOORWARD_SECRET_KEY": KEY}).stdout


def test_a_store_that_was_made_with_a_blank_line_in_its_key_still_opens(tmp_path):
    (tmp_path / "key").write_bytes(f"{KEY}\r\n\r\n".encode())
    env = {"DOORWARD_SECRET_KEY_FILE": "key"}
    command(tmp_path, "user", "add", "alice", "--password-stdin", stdin=PASSWORD, env=env)
    with closing(sqlite3.connect(tmp_path / "doorward-data/doorward.db")) as database, database:
        # What release 2eeadf0 stores for this file.
        released = "c44561dc62d38a47c1561dea2479bd09ac52c633a84b2c865d7d76c932113121"
        database.execute("UPDATE settings SET value = ? WHERE name = 'key_fingerprint'", [released])
    assert "alice" in command(tmp_path, "user", "list", env=env).stdout
    assert command(tmp_path, "user", "list", env={"DOORWARD_SECRET_KEY": KEY}, check=False).returncode != 0


@pytest.fixture(scope="module")
def forms(tmp_path_factory, tls):
    folder = tmp_path_factory.mktemp("forms")
    for file in (tls.ca, tls.certificate, tls.key):
        shutil.copy(file, folder)
    for step in [
        "req -new -key key.pem -subj /CN=old -out request.pem",
        "x509 -req -in request.pem -signkey key.pem -out version-1.pem",
        "x509 -in certificate.pem -outform der -out certificate.der",
        "pkey -in key.pem -outform der -out key.der",
        "pkey -in key.pem -aes256 -passout pass:secret -out locked.pem",
        "pkcs12 -export -in certificate.pem -inkey key.pem -passout pass: -out both.pfx",
        "pkcs12 -nodes -in both.pfx -passin pass: -out both.pem",
        "crl2pkcs7 -nocrl -certfile certificate.pem -out text.p7b",
        "crl2pkcs7 -nocrl -certfile certificate.pem -outform der -out binary.p7b",
        "genrsa -out weak.pem 1024",
    ]:
        subprocess.run(["openssl", *step.split()], cwd=folder, check=True, capture_output=True)
    (folder / "reversed.pem").write_text(tls.ca.read_text() + tls.certificate.read_text())
    (folder / "short.pem").write_text(tls.certificate.read_text()[:200])
    return folder


@pytest.mark.parametrize(
    ("certificate", "key", "cause"),
    [
        ("version-1.pem", "key.pem", "the certificate is X.509 version 1"),
        ("certificate.der", "key.pem", "openssl x509 -inform der"),
        ("certificate.pem", "key.der", "a key in DER"),
        ("both.pfx", "both.pfx", "PFX"),
        ("text.p7b", "key.pem", "openssl pkcs7 -print_certs"),
        ("binary.p7b", "key.pem", "openssl pkcs7 -inform der"),
        ("certificate.pem", "locked.pem", "passphrase"),
        ("certificate.pem", "weak.pem", "2048 bits"),
        ("reversed.pem", "key.pem", "must start with the server's own"),
        ("short.pem", "key.pem", "cut short"),
        ("ca.pem", "key.pem", "does not go with"),
        ("both.pem", "both.pem", None),
    ],
)
def test_a_file_that_cannot_serve_tls_is_named_for_what_it_is(forms, certificate, key, cause):
    done = command(forms, "check", env={"DOORWARD_TLS_CERTIFICATE": certificate, "DOORWARD_TLS_KEY": key}, check=False)
    assert cause in done.stderr if cause else done.returncode == 0
