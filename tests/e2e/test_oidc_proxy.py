"""A provider whose name only the proxy in HTTPS_PROXY knows."""

import json
import ssl
from http.server import BaseHTTPRequestHandler

import certificates
from harness import serve_in_thread

ISSUER = "https://id.test"
ENDPOINTS = {name: f"{ISSUER}/{name}" for name in ("authorization_endpoint", "token_endpoint", "jwks_uri")}


def test_a_provider_is_reached_through_the_proxy_and_its_certificate_is_checked(serve, tmp_path):
    files, asked = certificates.make(tmp_path, host="id.test"), []
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(files.certificate, files.key)

    class Provider(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            body = json.dumps({"issuer": ISSUER, "keys": [{}]} | ENDPOINTS).encode()
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))

        do_POST = do_GET

    class Proxy(BaseHTTPRequestHandler):
        def do_CONNECT(self):
            asked.append(self.path)
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
            try:
                with context.wrap_socket(self.connection, server_side=True) as tunnel:
                    Provider(tunnel, self.client_address, self.server)
            except OSError:
                pass  # Doorward has refused the certificate.

    proxy = serve_in_thread(Proxy)
    root = serve(env={"HTTPS_PROXY": proxy.url}).add("alice").api("alice")
    made = root("POST /auth/sso/providers", name="P", slug="p", protocol="oidc", oidc_issuer=ISSUER, oidc_client_id="c")
    path = f"/auth/sso/providers/{made['id']}"
    assert "TLS" in root(f"POST {path}/test")["message"]
    root(f"PATCH {path}", oidc_tls_ca_cert=files.ca.read_text())
    assert root(f"POST {path}/test")["message"] == "The provider answers."
    assert set(asked) == {"id.test:443"}
    proxy.shutdown()
