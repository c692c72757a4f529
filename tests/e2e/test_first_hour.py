"""What Doorward tells someone who has just installed it."""

from harness import command, http

UNREAD = "./doorward.toml is not in use"


def test_a_settings_file_that_is_not_read_is_named(serve, tmp_path):
    folder = tmp_path / "doorward"
    folder.mkdir()
    assert UNREAD not in command(folder, "check").stderr
    (folder / "doorward.toml").write_text("broken = ")
    assert UNREAD in command(folder, "check").stderr
    assert UNREAD in serve().log
    (folder / "doorward.toml").write_text("")
    assert UNREAD not in command(folder, "check", "--config", "doorward.toml").stderr
    assert UNREAD not in command(folder, "check", env={"DOORWARD_CONFIG": "doorward.toml"}).stderr


def test_the_setup_link_is_at_localhost_where_passkeys_work(serve):
    server = serve()
    assert server.setup_link.startswith(f"http://localhost:{server.port}/_doorward/setup?token=")
    assert http().get(server.setup_link).status_code == 200


def test_a_tunnel_that_is_not_trusted_is_named_on_the_page_and_once_in_the_log(serve, echo):
    def is_named(server, headers):
        return "not in Doorward" in http().get(f"{server.url}/_doorward/login", headers=headers).text

    server = serve("--upstream", echo).add("alice")
    assert not is_named(server, {"X-Forwarded-Proto": "http"}) and "trusted_proxies" not in server.log
    assert is_named(server, {"X-Forwarded-Proto": "https"})
    assert is_named(server, {"Forwarded": 'for=192.0.2.1;Proto="https"'})
    assert server.log.count('trusted_proxies = ["127.0.0.1"]') == 1
    trusting = serve("--upstream", echo, env={"DOORWARD_TRUSTED_PROXIES": "127.0.0.1"})
    assert not is_named(trusting, {"X-Forwarded-Proto": "https"}) and "trusted_proxies" not in trusting.log
