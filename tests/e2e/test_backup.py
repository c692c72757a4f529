"""Backups, moves between engines, and a new secret key."""

import os
import re
import shutil

from harness import NO_LIMIT, PASSWORD, Doorward, command, eventually, http, totp


def populated(server):
    """Returns a check that the accounts, factors, sessions, keys and providers all work at a server."""
    root, bob = server.add("alice").api("alice"), server.add("bob", "viewer").api("bob")
    key, cookies = root("POST /api-keys/", name='李"')["key"], server.signed_in("alice").cookies
    provider = root("POST /auth/sso/providers", name="p", slug="p", protocol="oidc", oidc_client_secret="s")["id"]
    enrolment = bob("POST /auth/mfa/setup")
    bob("POST /auth/mfa/enable", code=totp(enrolment["secret"]))
    codes = iter([totp(enrolment["secret"], 1), *enrolment["backup_codes"]])

    def check(server):
        assert http().get(server.url, cookies=cookies).ok and http().get(server.url, headers={"X-API-Key": key}).ok
        pending = server.api()("POST /auth/login", login="bob", password=PASSWORD)["mfa_token"]
        server.api()("POST /auth/login/mfa", mfa_token=pending, code=next(codes))
        root = server.api("alice")
        root(f"PATCH /auth/sso/providers/{provider}", name="q")
        assert root("GET /audit-log/?action=key_created")["items"][0]["detail"] == '李"'

    return check


def test_an_install_moves_to_postgres_and_back(own, tmp_path, postgres, echo):
    config = f"upstream = '{echo}'\n{NO_LIMIT}"
    server = own(Doorward(tmp_path / "first", config=config))
    check = populated(server)
    for name, settings in [("second", f"database_url = '{postgres}'\n{config}"), ("third", config)]:
        assert "secret.key" in server.run("backup", tmp_path / "backup").stdout
        (folder := tmp_path / name).mkdir()
        (folder / "doorward.toml").write_text(settings)
        restore = ["restore", tmp_path / "backup", "--config", "doorward.toml"]
        assert "needs the secret key" in command(folder, *restore, check=False).stderr
        (folder / "doorward-data").mkdir()
        shutil.copy(server.folder / "doorward-data/secret.key", folder / "doorward-data")
        said = command(folder, *restore).stdout
        assert "revoked since the backup work again" in said and "rotate-signing-key --now" in said
        assert "has accounts" in command(folder, *restore, check=False).stderr
        check(server := own(Doorward(folder, config=settings)))


def test_a_damaged_backup_is_refused_whole_and_nothing_is_overwritten(tmp_path, own):
    env = {"DOORWARD_SECRET_KEY": "k" * 32}
    command(tmp_path, "user", "add", "alice", "--password-stdin", stdin=PASSWORD, env=env)
    command(tmp_path, "backup", "backup", env=env)
    whole = (tmp_path / "backup").read_text()
    for damaged, cause in [
        (whole[:-90], "cut short"),
        (whole.replace("viewer", "viewed"), "checksum"),
        (re.sub(r'"format":\d+', '"format":99', whole, count=1), "newer"),
    ]:
        (tmp_path / "damaged").write_text(damaged)
        assert cause in command(tmp_path, "restore", "damaged", "--data-dir", "new", env=env, check=False).stderr
    assert not (tmp_path / "new").exists()
    os.mkfifo(tmp_path / "pipe")
    for other in ("doorward-data/doorward.db", "pipe"):
        assert "left alone" in command(tmp_path, "backup", other, env=env, check=False).stderr
    (tmp_path / "same").write_text("k" * 32)
    assert "in use" in command(tmp_path, "rotate-key", "--new-key-file", "same", env=env, check=False).stderr
    running = own(Doorward(tmp_path / "running", env=env))
    running.run("restore", tmp_path / "backup")
    eventually(lambda: running.probe("readyz") == 503)


def test_the_key_is_rotated_even_if_the_command_dies_before_its_last_step(serve, echo):
    server = serve("--upstream", echo, config=NO_LIMIT)
    check, token, file = populated(server), server.api("alice"), server.folder / "doorward-data/secret.key"
    old = file.read_text()
    server.run("rotate-key")
    eventually(lambda: token.send("GET /auth/me").status_code == 503 and "rotated; restart" in server.log)
    server.stop()
    new = file.rename(f"{file}.new").read_text()
    file.write_text(old)
    server.start()
    assert file.read_text() == new != old and token.send("GET /auth/me").status_code == 401
    check(server)
    check(server)


def test_the_signing_key_is_rotated_beside_a_running_server(serve, echo):
    server = serve("--upstream", echo)

    def published():
        return {key["kid"] for key in http().get(f"{server.url}/_doorward/jwks.json", timeout=30).json()["keys"]}

    first = published()
    assert "signs from" in server.run("rotate-signing-key").stdout
    eventually(lambda: published() > first)
    both = published()
    server.run("rotate-signing-key", "--now")
    eventually(lambda: published().isdisjoint(both))
