"""`doorward client`, beside a running server."""

import re

from harness import command, eventually, free_port, http


def test_a_client_of_the_command_works_at_once_and_ends_with_its_removal(serve):
    port = free_port()
    issuer = f"http://127.0.0.1:{port}"
    server = serve(config=f"public_url = '{issuer}'\n[[client]]\nid = 'wiki'", port=port)

    def client(*arguments):
        """Without the server's settings, so that it must learn them from the store."""
        return command(server.folder, "client", *arguments, check=False)

    added = client("add", "notes", "--redirect-uri", "http://notes.lan/callback")
    assert f"Issuer: {issuer}\n" in added.stdout
    assert "http://notes.lan/callback is plain HTTP" in added.stderr
    secret = re.search(r"Client secret: (\w{64})\n", added.stdout)[1]

    def introspection():
        url = f"{issuer}/_doorward/oauth/introspect"
        return http().post(url, data={"token": "none"}, auth=("notes", secret)).status_code

    assert introspection() == 200
    listed = server.run("client", "list").stdout
    assert [line.split()[0] for line in listed.splitlines()] == ["ID", "wiki", "notes"]
    assert secret not in listed + server.log
    assert "already in use" in client("add", "wiki").stderr
    assert "config file" in client("remove", "wiki").stderr

    assert client("remove", "notes").returncode == 0
    eventually(lambda: introspection() == 401)
