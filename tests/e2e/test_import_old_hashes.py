"""The old and rare hashes of crypt(3) sign in, and no unchecked part of a password is stored."""

import pytest
from harness import NO_LIMIT
from test_import import OLD, htpasswd, login
from test_moving_in import assert_each_signs_in, crypt, run_import, stored


@pytest.fixture
def server(serve):
    return serve(config=NO_LIMIT)


def test_sha1crypt_nt_and_gost_yescrypt_sign_in(server):
    hashes = {"sha1": crypt("$sha1$480$my.salt/1$"), "nt": crypt("$3$"), "gost": crypt("$gy$j75$saltsalt$")}
    lines = "".join(f"{name}:{text}\n" for name, text in hashes.items())
    assert "weak" not in run_import(server.folder, "htpasswd", lines).stdout
    assert_each_signs_in(server, hashes)


def test_des_is_called_weak_and_replaced_only_if_it_checked_the_whole_password(server):
    long = "a password of some length"
    lines = [
        htpasswd("short", "-d", password="secret7"),
        htpasswd("long", "-d", password=long),
        "bsdi:" + crypt("_J9..salt", long),
        "big:" + crypt("ab" + "." * 22, long),
        "accented:" + crypt("_J9..salt"),
    ]
    said = run_import(server.folder, "htpasswd", "\n".join(lines)).stdout
    assert said.count("weak DES hash") == 2 and "only the first 8 characters" in said

    for name, typed, status in [
        ("short", "secret7!", 401),
        ("accented", OLD.replace("ä", "ö"), 401),
        ("accented", OLD, 200),
        ("short", "secret7", 200),
        ("long", long[:7], 401),
        ("long", long[:8], 200),
        ("long", long + " with a typo", 200),
        ("long", long, 200),
        ("bsdi", long[:-1], 401),
        ("bsdi", long, 200),
        ("big", long[:-1], 401),
        ("big", long, 200),
    ]:
        assert login(server, name, typed).status_code == status, (name, typed)
    kept = [name for name, text in stored(server.folder, "username, password_hash") if "argon2" not in text]
    assert kept == ["accented", "long"]
