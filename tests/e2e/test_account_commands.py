"""The commands for keys, sessions, groups, roles and ticks, beside a running server."""

import json

import pytest
from harness import NO_LIMIT, PASSWORD, command, eventually, http


@pytest.fixture
def server(serve, echo):
    config = f"{NO_LIMIT}[[app]]\nname = 'wiki'\nupstream = '{echo}'"
    return serve(config=config).add("alice").add("bob", "viewer")


def listed(server, *arguments):
    return json.loads(server.run(*arguments, "--json").stdout)


def refusal(server, *arguments):
    done = server.run(*arguments, check=False)
    assert done.returncode != 0 and done.stdout == ""
    return done.stderr


def holder_of_key(server, *flags):
    client = http()
    client.key = server.run("key", "add", "bob", *flags).stdout.strip()
    client.headers["Authorization"] = f"Bearer {client.key}"
    return client


def test_keys_reach_as_far_as_asked_and_end_with_their_removal(server):
    reader = holder_of_key(server, "--name", "reader", "--read", "wiki", "--days", "7")
    writer = holder_of_key(server, "--name", "writer", "--write", "wiki")
    assert reader.get(server.url).json()["headers"]["remote-user"] == "bob"
    assert [reader.post(server.url).status_code, writer.post(server.url).status_code] == [403, 200]

    keys = {key["name"]: key for key in listed(server, "key", "list")}
    assert keys["reader"]["scopes"] == ["app.wiki:read"] and keys["reader"]["expires_at"]
    assert listed(server, "key", "list", "alice") == []
    assert reader.key not in json.dumps(keys) + server.run("key", "list").stdout + server.log

    assert "--everything" in refusal(server, "key", "add", "bob", "--name", "k")
    assert "scope" in refusal(server, "key", "add", "bob", "--name", "k", "--scope", "metrics:read")
    assert "no such key" in refusal(server, "key", "remove", "alice", keys["reader"]["id"])
    server.run("key", "remove", "bob", keys["reader"]["id"])
    eventually(lambda: reader.get(server.url).status_code == 401)
    assert writer.get(server.url).status_code == 200
    server.run("key", "remove", "bob", writer.key[:7])
    eventually(lambda: writer.get(server.url).status_code == 401)

    assert 'no app "wikki"' in server.run("key", "add", "bob", "--name", "k", "--read", "wikki").stderr
    trail = json.dumps(server.api("alice")("GET /audit-log/"))
    assert [trail.count("key_created"), trail.count("key_deleted")] == [3, 2]


def test_one_session_ends_or_all(server):
    first = server.signed_in("bob")
    [session] = listed(server, "session", "list")
    assert (session["user"], session["app"], session["kind"]) == ("bob", "wiki", "browser")
    second = server.signed_in("bob")
    assert session["id"] in server.run("session", "list", "bob").stdout

    assert "no such session" in refusal(server, "session", "end", "alice", session["id"])
    assert "required" in refusal(server, "session", "end", "bob")
    server.run("session", "end", "bob", session["id"])
    eventually(lambda: first.get(server.url).status_code == 401)
    assert second.get(server.url).status_code == 200
    server.run("session", "end", "bob", "--all")
    eventually(lambda: second.get(server.url).status_code == 401)
    assert listed(server, "session", "list") == []


def test_groups_and_ticks_decide_who_opens_an_app(server):
    bob = server.signed_in("bob")

    def bob_gets(read, write):
        eventually(lambda: [bob.get(server.url).status_code, key.post(server.url).status_code] == [read, write])

    key = holder_of_key(server, "--name", "all", "--everything")
    server.run("group", "add", "family")
    server.run("access", "set", "wiki", "none", "--everyone")
    server.run("access", "set", "wiki", "read", "--group", "family")
    bob_gets(403, 403)
    server.run("group", "add-member", "family", "bob")
    bob_gets(200, 403)
    server.run("group", "rename", "family", "home")
    server.run("access", "set", "wiki", "open", "--user", "bob")
    bob_gets(200, 200)

    assert listed(server, "group", "list") == [{"name": "home", "members": 1, "from_provider": False}]
    assert [member["username"] for member in listed(server, "group", "members", "home")] == ["bob"]
    ticks = [(tick["kind"], tick["name"], tick["level"]) for tick in listed(server, "access", "list")]
    assert ticks == [("everyone", None, "none"), ("group", "home", "read"), ("user", "bob", "open")]

    server.run("access", "unset", "wiki", "--user", "bob")
    server.run("group", "remove-member", "home", "bob")
    bob_gets(403, 403)
    server.run("group", "remove", "home")
    assert listed(server, "group", "list") == []
    assert "--config" in refusal(server, "access", "list", "wikki")
    assert "no such organization" in refusal(server, "group", "list", "--organization", "acme")


def test_roles_invitations_and_end_dates(server):
    server.run("user", "role", "bob", "operator")
    bob = server.signed_in("bob")
    assert bob.get(server.url).json()["headers"]["remote-role"] == "operator"

    link = server.run("user", "invite", "carol", "--group", "family", "--expires", "2999-01-31").stdout.strip()
    reset = {"token": link.split("token=")[1], "new_password": PASSWORD}
    server.api()("POST /auth/password/reset", **reset)
    carol = server.signed_in("carol")
    assert carol.get(server.url).json()["headers"]["remote-groups"] == "family"

    def account(name):
        return next(user for user in listed(server, "user", "list") if user["username"] == name)

    assert account("carol")["expires_at"].startswith("2999-01-31T00:00")
    server.run("user", "expire", "carol", "2001-01-01")
    eventually(lambda: carol.get(server.url).status_code == 401)
    assert account("carol")["state"] == "expired"
    server.run("user", "expire", "carol", "--never")
    assert (account("carol")["state"], account("carol")["expires_at"]) == ("active", None)


def test_the_older_listings_print_json(serve, tmp_path):
    assert json.loads(command(tmp_path, "user", "list", "--json").stdout) == []
    server = serve(
        config="public_url = 'http://auth.test'\n[[client]]\nid = 'wiki'\nsecret = 'a-secret-of-enough-length'"
    )
    [client] = listed(server, "client", "list")
    assert (client["id"], client["has_secret"], "secret" in client) == ("wiki", True, False)
