"""What both the making of a fixture and its test need: a clock, clients, an authenticator and a provider."""

import base64
import hashlib
import json
import subprocess
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import jwt
import requests
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

Json = Any

SIGN_IN_HOST = "auth.localhost"
API = "/_doorward/api/v1"
CALLBACK = "https://app.example.com/auth/sso/callback"


class Clock:
    """Runs from a given moment, here and, through libfaketime, in each process that is given `env`."""

    def __init__(self, start: int) -> None:
        self.offset = start - int(time.time())
        # The faketime command would stand between a server and its SIGTERM, so only its library is used.
        library = subprocess.check_output(["faketime", "-m", "-f", "+0", "printenv", "LD_PRELOAD"], text=True)
        self.env = {"LD_PRELOAD": library.strip(), "FAKETIME": f"{self.offset:+}", "DONT_FAKE_MONOTONIC": "1"}

    def now(self) -> int:
        return int(time.time()) + self.offset

    def totp(self, secret: str) -> str:
        run = ["oathtool", "--totp", "--base32", f"--now=@{self.now()}", secret]
        return subprocess.check_output(run, text=True).strip()


@dataclass
class Client:
    """Talks to one host name at a loopback port, so that nothing stored depends on the port."""

    port: int
    host: str = SIGN_IN_HOST
    headers: dict[str, str] = field(default_factory=dict)

    def send(self, route: str, body: Json = None, form: dict[str, str] | None = None) -> requests.Response:
        method, path = route.split()
        url, headers = f"http://127.0.0.1:{self.port}{path}", self.headers | {"Host": self.host}
        with requests.Session() as session:
            session.trust_env = False
            return session.request(
                method, url, json=body, data=form, headers=headers, allow_redirects=False, timeout=60
            )

    def call(self, route: str, **body: Json) -> Json:
        reply = self.send(route, body or None)
        assert reply.status_code < 300, f"{route}: {reply.status_code} {reply.text}"
        return reply.json() if reply.content else None

    def api(self, route: str, **body: Json) -> Json:
        return self.call(route.replace(" ", f" {API}"), **body)

    def holding(self, headers: dict[str, str]) -> "Client":
        return Client(self.port, self.host, headers)

    def at(self, app: str) -> "Client":
        return Client(self.port, f"{app}.localhost", self.headers)


def bearer(token: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"}


def cookies(reply: requests.Response) -> dict[str, str]:
    """The header with which a browser would answer this reply."""
    return {"Cookie": "; ".join(line.split(";")[0] for line in reply.raw.headers.getlist("set-cookie"))}


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


@dataclass
class Passkey:
    """A WebAuthn authenticator with one ES256 credential."""

    private_key: str
    user_handle: str = ""

    @property
    def key(self) -> ec.EllipticCurvePrivateKey:
        return ec.derive_private_key(int(self.private_key, 16), ec.SECP256R1())

    @property
    def id(self) -> bytes:
        return hashlib.sha256(self.private_key.encode()).digest()

    def create(self, options: Json) -> Json:
        self.user_handle = options["user"]["id"]
        point = self.key.public_key().public_numbers()
        # CBOR: {kty: EC2, alg: ES256, crv: P-256, x, y}, inside {fmt: "none", attStmt: {}, authData}.
        cose = bytes.fromhex(f"a5 0102 0326 2001 215820 {point.x:064x} 225820 {point.y:064x}")
        data = self.authenticator_data(0x45, 1) + bytes(16) + len(self.id).to_bytes(2) + self.id + cose
        attestation = b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58" + bytes([len(data)]) + data
        return self.credential(attestationObject=attestation, clientDataJSON=self.client_data("create", options))

    def get(self, options: Json, counter: int) -> Json:
        data, client = self.authenticator_data(0x05, counter), self.client_data("get", options)
        signature = self.key.sign(data + hashlib.sha256(client).digest(), ec.ECDSA(hashes.SHA256()))
        handle = base64.urlsafe_b64decode(self.user_handle + "==")
        return self.credential(authenticatorData=data, clientDataJSON=client, signature=signature, userHandle=handle)

    def credential(self, **response: bytes) -> Json:
        name, encoded = base64url(self.id), {part: base64url(data) for part, data in response.items()}
        return {"id": name, "rawId": name, "type": "public-key", "response": encoded, "clientExtensionResults": {}}

    @staticmethod
    def authenticator_data(flags: int, counter: int) -> bytes:
        return hashlib.sha256(SIGN_IN_HOST.encode()).digest() + bytes([flags]) + counter.to_bytes(4)

    @staticmethod
    def client_data(ceremony: str, options: Json) -> bytes:
        asked = {"type": f"webauthn.{ceremony}", "challenge": options["challenge"], "origin": f"http://{SIGN_IN_HOST}"}
        return json.dumps(asked).encode()


class Neighbour(BaseHTTPRequestHandler):
    server: "Neighbours"

    def do_GET(self) -> None:
        url, key = self.server.url, self.server.key.public_key()
        if self.path == "/.well-known/openid-configuration":
            self.answer(
                {"issuer": url, "authorization_endpoint": url, "token_endpoint": url, "jwks_uri": f"{url}/keys"}
            )
        elif self.path == "/keys":
            self.answer({"keys": [jwt.algorithms.ECAlgorithm.to_jwk(key, as_dict=True)]})
        else:
            self.answer({name.lower(): value for name, value in self.headers.items()})

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        self.server.client_credentials = base64.b64decode(self.headers["authorization"].split()[1]).decode()
        self.answer({"id_token": self.server.id_token})

    def answer(self, value: Json) -> None:
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(value).encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


class Neighbours(ThreadingHTTPServer):
    """An OpenID provider, and on its other paths an app that answers with the headers that it got."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Neighbour)
        self.url, self.key = f"http://127.0.0.1:{self.server_port}", ec.generate_private_key(ec.SECP256R1())
        self.id_token = self.client_credentials = ""
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def sign_in(self, client: Client, clock: Clock, subject: str, name: str) -> Json:
        begun = client.api("POST /auth/sso/oidc/authorize", provider_slug="company", redirect_uri=CALLBACK)
        asked, now = dict(parse_qsl(urlsplit(begun["authorize_url"]).query)), clock.now()
        claims = {"iss": self.url, "aud": asked["client_id"], "iat": now, "exp": now + 600, "nonce": asked["nonce"]}
        person = {"sub": subject, "preferred_username": name, "email": f"{name}@example.com", "email_verified": True}
        self.id_token = jwt.encode(claims | person, self.key, "ES256")
        return client.api("POST /auth/sso/oidc/callback", state=asked["state"], code="any")
