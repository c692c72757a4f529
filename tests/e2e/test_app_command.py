"""`doorward app`, beside a server whose flags it is not given."""

import json
import socket

from harness import eventually, free_port, http, is_listening


def test_a_command_adds_lists_and_removes_an_app_on_a_port_of_its_own(serve, echo):
    server = serve("--upstream", echo).add("alice")
    port = free_port()

    def add(*flags):
        return server.run("app", "add", "wiki", "--upstream", echo, *flags, check=False)

    assert 'overlaps the app "default"' in add("--host", "wiki.lan").stderr
    assert "overlaps" in add("--port", str(server.port)).stderr
    assert "in a loop" in server.run("app", "add", "wiki", "--port", echo.rsplit(":", 1)[1], check=False).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in add("--port", str(taken.getsockname()[1])).stderr

    assert add("--port", str(port)).returncode == 0
    eventually(lambda: is_listening(port))
    eventually(lambda: http().get(f"http://127.0.0.1:{port}/page").status_code == 401)
    listed = json.loads(server.run("app", "list", "--json").stdout)
    assert [(app["name"], app["kind"]) for app in listed] == [("default", "declared"), ("wiki", "stored")]
    assert "App:     wiki" in server.run("explain", f"http://127.0.0.1:{port}/", "--user", "alice").stdout
    assert f"wiki: any host on 127.0.0.1:{port}" in server.run("check").stdout

    assert "Change it there" in server.run("app", "remove", "default", check=False).stderr
    server.run("app", "remove", "wiki")
    eventually(lambda: not is_listening(port))


def test_commands_find_the_listener_that_the_server_got_from_a_flag(serve, echo):
    server = serve(config=f"[[app]]\nname = 'home'\nhost = '127.0.0.1'\nupstream = '{echo}'").add("alice")
    added = server.run("app", "add", "wiki", "--host", "wiki.lan", "--upstream", echo)
    assert f"on 127.0.0.1:{server.port}." in added.stdout
    assert server.run("link", "add", "home").stdout.startswith(f"http://127.0.0.1:{server.port}/_doorward/guest?")

    server.run("app", "change", "wiki", "title=Notes", 'rules=[{"path": "/open", "allow": "anyone"}]')
    address = f"http://127.0.0.1:{server.port}/open"
    eventually(lambda: http().get(address, headers={"Host": "wiki.lan"}).status_code == 200)
