"""TLS-ALPN-01 and HTTP-01 against Pebble, which asks a name server of the test's own."""

import base64
import json
import socket
import ssl

import pytest
from acme_servers import AcmeDoorward, Knot, Pebble, connect, served
from harness import eventually, free_port, http

HOME = "home.example.com"
UNKNOWN_TOKEN = "/.well-known/acme-challenge/not-ours"


def app(upstream):
    rule = "[[app.rule]]\npath = '/.well-known/*'\nallow = 'anyone'\n"
    return f"[[app]]\nname = 'home'\nhost = '{HOME}'\nupstream = '{upstream}'\n{rule}"


def get(port, name, root, path):
    connection = connect(port, name, root)
    try:
        connection.request("GET", path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()
    finally:
        connection.close()


def test_tls_alpn_serves_configured_names_and_an_app_added_while_running(own, tmp_path, tls, echo):
    port = free_port()
    pebble = own(Pebble(tmp_path, tls, own(Knot(tmp_path)), tls_port=port))
    server = own(AcmeDoorward(tmp_path / "gate", config=pebble.settings + app(echo), port=port))
    root = pebble.root
    eventually(lambda: served(port, HOME, root))

    assert get(port, HOME, root, "/private")[0] == 401
    status, body = get(port, HOME, root, UNKNOWN_TOKEN)
    assert status == 200 and UNKNOWN_TOKEN in body

    # The answer is gone once the order is through.
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["acme-tls/1"])
    with socket.create_connection(("127.0.0.1", port), 30) as plain, pytest.raises(OSError):
        context.wrap_socket(plain, server_hostname=HOME)

    assert not served(port, "stranger.example.com", root)
    server.run("app", "add", "wiki", "--host", "wiki.example.com", "--upstream", echo)
    eventually(lambda: served(port, "wiki.example.com", root))
    assert pebble.order_count == 2
    assert pebble.log.count("accounts in memory") == 1

    # A restart makes Pebble forget the account.
    pebble.stop()
    pebble.start()
    root = pebble.root
    server.run("app", "add", "notes", "--host", "notes.example.com", "--upstream", echo)
    eventually(lambda: served(port, "notes.example.com", root))


def test_http_takes_over_where_tls_alpn_cannot_reach(own, tmp_path, tls, echo):
    port, plain_port = free_port(), free_port()
    pebble = own(Pebble(tmp_path, tls, own(Knot(tmp_path)), http_port=plain_port))
    config = f"{pebble.settings}[tls]\nredirect_from = '127.0.0.1:{plain_port}'\n{app(echo)}"
    own(AcmeDoorward(tmp_path / "gate", config=config, port=port))
    root = pebble.root
    eventually(lambda: served(port, HOME, root))
    assert pebble.order_count == 2

    reply = http().get(f"http://127.0.0.1:{plain_port}{UNKNOWN_TOKEN}", headers={"Host": HOME}, allow_redirects=False)
    assert reply.headers["location"] == f"https://{HOME}:{port}{UNKNOWN_TOKEN}"


def test_a_name_that_the_authority_cannot_reach_says_which_ports_to_open(own, tmp_path, tls, echo):
    pebble = own(Pebble(tmp_path, tls, own(Knot(tmp_path))))
    server = own(AcmeDoorward(tmp_path / "gate", config=pebble.settings + app(echo)))
    eventually(lambda: "cannot get a certificate" in server.log)
    server.run("certificate", "retry", HOME)
    eventually(lambda: server.log.count("TLS-ALPN-01 failed") >= 2)
    # There is no redirect_from, so HTTP-01 is neither blamed nor given a turn.
    assert "HTTP-01 failed" not in server.log
    assert "port 443" in server.log and "port 80" in server.log


def test_an_external_account_is_asked_for_and_bound(own, tmp_path, tls, echo):
    port, key = free_port(), base64.urlsafe_b64encode(b"the key of the external account!!").decode()
    pebble = own(Pebble(tmp_path, tls, own(Knot(tmp_path)), tls_port=port, start=False))
    file = tmp_path / f"pebble-{pebble.port}.json"
    binding = {"externalAccountBindingRequired": True, "externalAccountMACKeys": {"ours": key}}
    file.write_text(json.dumps({"pebble": json.loads(file.read_text())["pebble"] | binding}))
    pebble.start()
    root = pebble.root

    def restart(settings):
        return own(AcmeDoorward(tmp_path / "gate", config=pebble.settings + settings + app(echo), port=port))

    server = restart("")
    eventually(lambda: "Set acme.eab_key_id" in server.log)
    server.stop()
    restart(f"eab_key_id = 'ours'\neab_hmac_key = '{key}'\n")
    eventually(lambda: served(port, HOME, root))
