"""The OpenID provider beside npm's oidc-provider, each with one client."""

import base64
import json
import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urlsplit

from load import Load, check, get
from rounds import interleave
from servers import Doorward, Server, free_port, new_folder
from table import AtMost, TimesFaster, compare

CLIENT = "bench"
SECRET = "0123456789abcdefghijklmnopqrstuvwxyz"
CALLBACK = "http://127.0.0.1:4000/callback"
SCOPE = "openid profile email groups offline_access"
TOKEN_PATH = "/_doorward/oauth/token"
AS_CLIENT = {
    "Authorization": "Basic " + base64.b64encode(f"{CLIENT}:{SECRET}".encode()).decode(),
    "Content-Type": "application/x-www-form-urlencoded",
}
REFRESHES = 200
SETTINGS = f"""public_url = 'http://auth.test'
[[app]]
name = 'app'
host = 'app.test'
[[app]]
name = 'agents'
host = 'agents.test'
oauth = true
[[app]]
name = 'signed'
host = 'signed.test'
identity_headers = {{ X-JWT-Assertion = 'jwt' }}
[[client]]
id = '{CLIENT}'
secret = '{SECRET}'
redirect_uris = ['{CALLBACK}']"""

Tokens = dict[str, str]


def run() -> None:
    server = doorward()
    secret = proxy_secret(server)
    peer = oidc_provider()
    userinfo(server, peer)
    refreshes(server, peer)
    checks(server, secret)


def userinfo(server: Doorward, peer: Server) -> None:
    def load(at: Server, path: str, tokens: Tokens) -> Load:
        return Load(at, [get(path, f"Authorization: Bearer {tokens['access_token']}", "auth.test")], "alice")

    ours = load(server, "/_doorward/oauth/userinfo", sign_in(server))
    theirs = load(peer, "/me", peer_tokens(peer))
    # Node needs longer than a round to compile its hot code.
    replace(theirs, seconds=2).run()
    cost = interleave({"ours": ours.cost, "theirs": theirs.cost})
    compare("Userinfo", cost["ours"], "`oidc-provider`", cost["theirs"], "µs", TimesFaster(10))


def refreshes(server: Doorward, peer: Server) -> None:
    measures = {
        "ours": lambda: refresh_cost(server, TOKEN_PATH, sign_in(server)),
        "theirs": lambda: refresh_cost(peer, "/token", peer_tokens(peer)),
    }
    cost = interleave(measures, rounds=9)
    compare("A refresh with an ID token", cost["ours"], "`oidc-provider`", cost["theirs"], "µs", AtMost(1))


def checks(server: Doorward, secret: str) -> None:
    _, key = server.new_key(server.token())
    token = sign_in(server, resource="http://agents.test/")["access_token"]
    reply = server.verify("http://signed.test/", {"X-API-Key": key, "X-Doorward-Secret": secret})
    assert reply.getheader("x-jwt-assertion")
    requests = {
        "OAuth token": check(f"Authorization: Bearer {token}", "agents.test"),
        "key": check(f"X-API-Key: {key}"),
        "key, with a `jwt` header": check(f"X-API-Key: {key}\r\nX-Doorward-Secret: {secret}", "signed.test"),
    }
    cost = interleave({kind: Load(server, [request], "alice").cost for kind, request in requests.items()})
    with_key = cost.pop("key")
    for kind, samples in cost.items():
        compare(f"Check, {kind}", samples, "with a key", with_key, "µs", AtMost(1.15))


def doorward() -> Doorward:
    server = Doorward(SETTINGS)
    server.headers = {"Host": "auth.test"}
    return server


def sign_in(server: Doorward, **more: str) -> Tokens:
    """Runs the code flow for alice."""
    query = urlencode({"response_type": "code", "client_id": CLIENT, "redirect_uri": CALLBACK, "scope": SCOPE} | more)
    redirect, _ = server.send("GET", f"/_doorward/oauth/authorize?{query}", None, {"Cookie": server.cookie()})
    (code,) = parse_qs(urlsplit(str(redirect.getheader("location"))).query)["code"]
    form = urlencode({"grant_type": "authorization_code", "code": code, "redirect_uri": CALLBACK})
    reply, text = server.send("POST", TOKEN_PATH, form, AS_CLIENT)
    assert reply.status == 200, text
    return dict(json.loads(text))


def proxy_secret(server: Doorward) -> str:
    (secret,) = set(re.findall(r"\b[0-9a-f]{64}\b", server.command_line("snippet", "nginx")))
    return str(secret)


def oidc_provider() -> Server:
    port = free_port()
    script = Path(__file__).resolve().parents[2] / "tests/e2e/node/bench-provider.js"
    command = ["env", "NODE_ENV=production", "node", str(script), str(port), CLIENT, SECRET, SCOPE]
    return Server(command, port, new_folder(), "/jwks")


def peer_tokens(peer: Server) -> Tokens:
    return dict(json.loads(peer.send("GET", "/tokens")[1]))


def refresh_cost(server: Server, path: str, tokens: Tokens) -> float:
    """The server's CPU microseconds a refresh. Each spends the token of the one before, so they go in turn."""
    connection = server.connect()
    before = server.cpu_seconds()
    for _ in range(REFRESHES):
        spent = tokens["refresh_token"]
        form = urlencode({"grant_type": "refresh_token", "refresh_token": spent})
        connection.request("POST", path, form, server.headers | AS_CLIENT)
        tokens = json.loads(connection.getresponse().read())
        assert "id_token" in tokens and tokens["refresh_token"] != spent, tokens
    connection.close()
    return (server.cpu_seconds() - before) * 1e6 / REFRESHES
