"""Stored apps beside other features, and the ticks that a renamed app leaves behind."""

import json
import signal

from harness import BINARY, PASSWORD, Process, command, eventually, free_port, http, is_listening


def test_the_ticks_of_a_renamed_app_are_reported_listed_and_removed(serve):
    server = serve(config="[[app]]\nname = 'old'").add("alice")
    server.run("access", "set", "old", "none", "--everyone")
    server.run("access", "set", "old", "open", "--user", "alice")
    warning = 'ticks for the app "old", which does not exist'
    assert warning not in server.run("check").stdout
    assert "That app exists" in command(server.folder, "access", "clear", "old", check=False).stderr

    (server.folder / "doorward.toml").write_text("[[app]]\nname = 'new'")
    assert warning in server.run("check").stdout
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: "ticks for the app" in server.log)
    server.stop()
    server.log_path.write_text("")
    server.start()
    assert "ticks for the app" in server.log

    listed = json.loads(server.run("access", "list", "--orphaned", "--json").stdout)
    assert [(tick["app"], tick["name"], tick["level"]) for tick in listed] == [
        ("old", "alice", "open"),
        ("old", None, "none"),
    ]
    server.run("access", "clear", "old")
    assert warning not in server.run("check").stdout
    assert "No tick names" in server.run("access", "clear", "old", check=False).stderr


def test_a_stored_app_shares_the_address_of_a_listener_on_all_addresses(own, echo, tmp_path):
    main, port = free_port(), free_port()
    server = own(Process([BINARY, "serve", "--listen", f"0.0.0.0:{main}", "--upstream", echo], main, tmp_path, None))
    eventually(lambda: "is listening" in server.log)
    command(tmp_path, "user", "add", "alice", "--role", "super_admin", "--password-stdin", stdin=PASSWORD + "\n")
    add = ["app", "add", "wiki", "--port", str(port), "--upstream"]
    assert "in a loop" in command(tmp_path, *add, f"http://127.0.0.2:{main}", check=False).stderr
    assert f"on 0.0.0.0:{port}." in command(tmp_path, *add, echo).stdout
    eventually(lambda: is_listening(port))

    for host in ("127.0.0.1", "127.0.0.2"):
        client, url = http(), f"http://{host}:{port}"
        eventually(lambda url=url: http().get(f"{url}/page").status_code == 401)
        form = client.get(f"{url}/_doorward/login")
        fields = {"csrf": form.cookies["doorward_form"], "username": "alice", "password": PASSWORD}
        client.post(f"{url}/_doorward/login", data=fields)
        assert client.get(f"{url}/page").json()["headers"]["remote-user"] == "alice"
        assert f'href="http://{host}:{main}/"' in client.get(f"{url}/_doorward/").text


def test_the_command_does_not_move_a_sealed_header(serve, echo):
    server = serve("--upstream", echo)
    server.run("app", "add", "wiki", "--port", str(free_port()), "--upstream", echo)
    header, moved = 'request_headers={"X-Key": "s3cret"}', f"upstream=http://127.0.0.1:{free_port()}"
    server.run("app", "change", "wiki", header)
    assert "request_headers again" in server.run("app", "change", "wiki", moved, check=False).stderr
    server.run("app", "change", "wiki", moved, header)
