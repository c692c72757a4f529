"""When a call or command that takes access away returns, no process allows that access any more."""

import signal

import pytest
from harness import NO_LIMIT, PASSWORD, Doorward, http

WAITED = "a change waited a second"


@pytest.fixture(params=["sqlite", "postgres"])
def nodes(request, own, tmp_path, echo):
    store = f"data_dir = '{tmp_path / 'data'}'"
    if request.param == "postgres":
        store = f"database_url = '{request.getfixturevalue('postgres')}'\nsecret_key = '{'k' * 32}'"
    config = f"{store}\n{NO_LIMIT}[[app]]\nname = 'home'\nhost = '127.0.0.1'\nupstream = '{echo}'\n"
    one = own(Doorward(tmp_path / "one", config=config))
    two = own(Doorward(tmp_path / "two", config=config))
    return one.add("alice"), two


def status(node, headers):
    return http().get(node.url, headers=headers, allow_redirects=False, timeout=30).status_code


def test_a_paused_node_delays_one_revocation_and_allows_nothing_afterwards(nodes, echo):
    one, two = nodes
    kept = one.api("alice")
    revoked = one.api("alice")
    kept("POST /apps/", name="wiki", host="wiki.lan", upstream=echo, rules=[{"allow": "anyone"}])
    assert status(two, revoked.headers) == 200
    assert status(two, {"Host": "wiki.lan"}) == 200

    two.process.send_signal(signal.SIGSTOP)
    try:
        tokens = one.api()("POST /auth/login", login="alice", password=PASSWORD)
        one.api()("POST /auth/refresh", refresh_token=tokens["refresh_token"])
        assert WAITED not in one.log
        revoked("POST /auth/logout")
        kept("PATCH /apps/wiki", rules=[])
    finally:
        two.process.send_signal(signal.SIGCONT)
    assert status(two, {"Host": "wiki.lan"}) == 401
    assert status(two, revoked.headers) == 401
    assert status(two, kept.headers) == 200
    assert one.log.count(WAITED) == 1


def test_a_command_returns_when_every_server_has_followed(nodes):
    one, two = nodes
    bob = one.add("bob", "viewer").api("bob")
    assert [status(node, bob.headers) for node in nodes] == [200, 200]
    two.run("user", "disable", "bob")
    assert [status(node, bob.headers) for node in nodes] == [401, 401]
