"""Renewal when the authority asks for it or is down, and one order among two nodes."""

import base64
import select
import socket
import socketserver
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from types import SimpleNamespace

import pytest
from acme_servers import Acme2certifier, AcmeDoorward, Knot, Pebble, connect, served, update_script
from cryptography import x509
from harness import eventually

HOST = "app.example.com"


@pytest.fixture
def knot(own, tmp_path):
    return own(Knot(tmp_path))


def restart(process, hours_ahead):
    library = subprocess.check_output(["faketime", "-m", "-f", "+0", "printenv", "LD_PRELOAD"], text=True).strip()
    process.stop()
    process.env |= {"LD_PRELOAD": library, "FAKETIME": f"+{hours_ahead}h", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    process.start()


def ari_id(certificate):
    key_id = certificate.extensions.get_extension_for_class(x509.AuthorityKeyIdentifier).value.key_identifier
    serial = certificate.serial_number.to_bytes(certificate.serial_number.bit_length() // 8 + 1)
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in (key_id, serial))


def stored(server, expression):
    with closing(sqlite3.connect(server.folder / "doorward-data/doorward.db")) as database:
        return database.execute(f"SELECT {expression} FROM certificates").fetchone()[0]


def presented(server):
    """Unverified, since a certificate from hours ahead is not valid yet by this clock."""
    ask = ["openssl", "s_client", "-connect", f"127.0.0.1:{server.port}", "-servername", HOST]
    return x509.load_pem_x509_certificate(subprocess.check_output(ask, input=b"", stderr=subprocess.DEVNULL))


@pytest.fixture
def issued(own, tmp_path, tls, knot, echo):
    """An authority, and a server that has a certificate from it and has asked when to renew that."""
    authority = own(Acme2certifier(tmp_path, tls, knot))
    dns = f"dns_command = '{update_script(tmp_path, knot)}'\ndns_wait_seconds = 0\n"
    config = f"public_url = 'https://{HOST}'\nupstream = '{echo}'\n{authority.settings}{dns}"
    server = own(AcmeDoorward(tmp_path / "doorward", config=config))
    first = eventually(lambda: served(server.port, HOST, authority.root), 60)
    eventually(lambda: f'GET /acme/renewal-info/{ari_id(first)} HTTP/1.1" 200' in authority.log)
    eventually(lambda: stored(server, "renew_at") / 1000 < first.not_valid_before_utc.timestamp() + 7 * 3600)
    return authority, server, first


def test_the_authoritys_window_brings_renewal_forward_and_the_order_names_what_it_replaces(issued):
    authority, server, first = issued
    restart(authority, hours_ahead=8)
    restart(server, hours_ahead=8)
    eventually(lambda: presented(server) != first, 60)

    second = presented(server)
    second.verify_directly_issued_by(x509.load_pem_x509_certificate(authority.root.read_bytes()))
    assert second.public_key() != first.public_key()
    eventually(lambda: f"/renewal-info/{ari_id(second)}" in authority.log)
    # acme2certifier does not confirm `replaces` as RFC 9773 demands, so a plain order follows.
    assert [order.get("replaces") for order in authority.orders] == [None, ari_id(first), None]
    assert authority.issued_count == 2


def test_the_old_certificate_serves_while_the_authority_is_down_and_restarts_do_not_hasten_the_retry(issued):
    authority, server, first = issued
    authority.stop()
    # The third failure brings a wait of five minutes.
    for failures in [1, 2, 3]:
        restart(server, hours_ahead=7 + failures)
        eventually(lambda failures=failures: server.log.count("cannot get a certificate") >= failures)
        assert served(server.port, HOST, authority.root) == first

    restart(authority, hours_ahead=10)
    for _ in range(3):
        restart(server, hours_ahead=10)
        assert served(server.port, HOST, authority.root) == first
        assert stored(server, "failures") == server.log.count("cannot get a certificate")
    assert len(authority.orders) == 1

    with closing(connect(server.port, HOST, authority.root)) as held:

        def is_renewed():
            renewed = presented(server) != first
            held.request("GET", "/_doorward/healthz")
            with held.getresponse() as reply:
                reply.read()
                assert reply.status == 200
            return renewed

        assert not is_renewed()
        assert "orders it now" in server.run("certificate", "retry").stdout
        eventually(is_renewed, 60)
    assert stored(server, "failures") == 0
    assert authority.issued_count == 2


def test_one_node_orders_the_other_answers_and_both_serve(own, tmp_path, tls, knot, echo, postgres, redis):
    hosts, nodes = [f"app{number}.example.com" for number in range(3)], []

    class Balancer(socketserver.BaseRequestHandler):
        """Sends each validation to the node that did not make the order."""

        def handle(self):
            hello = self.request.recv(65536)
            host = next(host for host in hosts if host.encode() in hello)
            eventually(lambda: len(nodes) == 2)
            [other] = [node for node in nodes if f"ordering a certificate for {host}" not in node.log]
            with suppress(ConnectionError), socket.create_connection(("127.0.0.1", other.port)) as node:
                source, data = self.request, hello
                while data:
                    (self.request if source is node else node).sendall(data)
                    source = select.select([self.request, node], [], [])[0][0]
                    data = source.recv(65536)

    balancer = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Balancer)
    balancer.daemon_threads = True
    threading.Thread(target=balancer.serve_forever, daemon=True).start()
    own(SimpleNamespace(stop=balancer.shutdown))
    pebble = own(Pebble(tmp_path, tls, knot, tls_port=balancer.server_address[1]))
    stores = f"secret_key = '{'k' * 32}'\ndatabase_url = '{postgres}'\nredis_url = '{redis.url}'\n"
    apps = "".join(f"[[app]]\nname = '{host[:4]}'\nhost = '{host}'\nupstream = '{echo}'\n" for host in hosts)
    config = f"{stores}public_url = 'https://{hosts[0]}'\n{pebble.settings}{apps}"
    with ThreadPoolExecutor() as pool:
        nodes.extend(pool.map(lambda name: own(AcmeDoorward(tmp_path / name, config=config)), ["one", "two"]))

    root = pebble.root
    for host in hosts:
        one, two = (eventually(partial(served, node.port, host, root), 60) for node in nodes)
        assert one == two
    assert pebble.order_count == len(hosts)
