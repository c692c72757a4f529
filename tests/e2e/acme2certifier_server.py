"""Serves acme2certifier over TLS on loopback. Arguments: its port, the name server's port, a certificate and its key."""

import base64
import io
import json
import ssl
import sys
from wsgiref.simple_server import make_server

import dns.resolver

port, dns_port, certificate, key = sys.argv[1:]


class Resolver(dns.resolver.Resolver):
    """acme2certifier has no setting for a name server's port."""

    def __init__(self, *_, **__):
        super().__init__(configure=False)
        self.port, self.nameservers = int(dns_port), ["127.0.0.1"]


dns.resolver.Resolver = Resolver

from acme2certifier.share.acme2certifier_wsgi import application  # noqa: E402


def logging_orders(environ, start_response):
    if environ["PATH_INFO"].endswith("/neworders"):
        body = environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"]))
        environ["wsgi.input"] = io.BytesIO(body)
        print("ORDER", base64.urlsafe_b64decode(json.loads(body)["payload"] + "==").decode(), flush=True)
    return application(environ | {"wsgi.url_scheme": "https"}, start_response)


context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
context.load_cert_chain(certificate, key)
server = make_server("127.0.0.1", int(port), logging_orders)
server.socket = context.wrap_socket(server.socket, server_side=True)
server.serve_forever()
