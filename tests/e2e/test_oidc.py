"""Single sign-on through a real OpenID provider, and through a mock for the lies that it will not tell."""

import json
import re
import time
from urllib.parse import parse_qsl, urljoin, urlsplit

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from harness import NO_LIMIT, PASSWORD, ROOT, Echo, Process, free_port, http, serve_in_thread, totp
from keyboard import Visitor
from playwright.sync_api import expect

CALLBACK = "https://app.example.com/auth/sso/callback"
ANN = {
    "email": "ann@example.com",
    "email_verified": True,
    "preferred_username": "ann",
    "name": "Ann",
    "groups": ["ops", "x"],
}


def query(url):
    return dict(parse_qsl(urlsplit(url).query))


def at_provider(page):
    page.locator("[name=login]").fill("ann")
    page.locator("[name=password]").fill("any")
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Continue").click()


class Sso:
    def __init__(self, server, issuer, **fields):
        self.server, self.root, self.anyone = server, server.api("alice"), server.api()
        extra = {"allowed_redirect_uris": [CALLBACK]}
        fields = {
            "oidc_issuer": issuer,
            "oidc_client_id": "client_secret_basic",
            "oidc_client_secret": "se cret:+",
            "extra_settings": extra,
        } | fields
        made = self.root(
            "POST /auth/sso/providers", name="Acme", slug="acme", protocol="oidc", status="active", **fields
        )
        self.path = f"/auth/sso/providers/{made['id']}"

    def change(self, **fields):
        self.root(f"PATCH {self.path}", **fields)

    def authorize(self):
        return self.anyone("POST /auth/sso/oidc/authorize", provider_slug="acme", redirect_uri=CALLBACK)[
            "authorize_url"
        ]

    def visit(self, url, subject):
        """Signs in at the provider, and returns the query that it sends back."""
        client = http()
        while not url.startswith(CALLBACK):
            reply = client.get(url, allow_redirects=False, verify=self.ca)
            if prompt := re.search(r'name="prompt" value="(\w+)"', reply.text):
                form = {"prompt": prompt[1], "login": subject, "password": "any"}
                reply = client.post(url, data=form, allow_redirects=False, verify=self.ca)
            url = urljoin(url, reply.headers["location"])
        return query(url)

    def sign_in(self, subject="ann", **claims):
        (self.idp.folder / "people.json").write_text(json.dumps({subject: ANN | claims}))
        return self.anyone.send("POST /auth/sso/oidc/callback", **self.visit(self.authorize(), subject))


@pytest.fixture
def sso(serve, own, echo, tls, tmp_path, request):
    server, port = serve("--upstream", echo, *getattr(request, "param", []), config=NO_LIMIT).add("alice"), free_port()
    (tmp_path / "people.json").write_text(json.dumps({"ann": ANN}))
    run = ["node", ROOT / "tests/e2e/node/provider.js", port, tls.certificate, tls.key]
    # With a slash that the provider's own name for itself lacks.
    sso = Sso(
        server, f"https://localhost:{port}/", oidc_tls_ca_cert=tls.ca.read_text(), role_mapping={"operator": "ops"}
    )
    sso.idp, sso.ca = (
        own(Process([*run, CALLBACK, f"{server.url}/_doorward/sso/callback"], port, tmp_path)),
        str(tls.ca),
    )
    return sso


@pytest.mark.parametrize(
    "sso,stored",
    [([], None), (["--dialect", "dumb"], "dumb_access_token"), (["--dialect", "dotnify"], "dotnify.token")],
    indirect=["sso"],
)
def test_a_person_signs_in_to_a_proxied_app(sso, stored, page):
    page.goto(f"{sso.server.url}/_doorward/login?next=/deep?x=1")
    page.get_by_role("button", name="Continue with Acme").click()
    at_provider(page)
    expect(page).to_have_url(f"{sso.server.url}/deep?x=1")
    expect(page.locator("body")).to_contain_text('"remote-groups": "ops,x", "remote-role": "operator"')
    if stored:
        headers = {"Authorization": f"Bearer {page.evaluate('key => localStorage.getItem(key)', stored)}"}
        assert http().get(f"{sso.server.url}/api/x", headers=headers).json()["headers"]["remote-user"] == "ann"


def test_identity_is_the_subject_and_groups_are_refreshed_across_a_key_rotation(sso):
    first = sso.sign_in().json()
    assert first["authenticated"] and first["user"]["role"] == "operator"
    sso.idp.stop()
    down = sso.anyone.send("POST /auth/sso/oidc/authorize", provider_slug="acme", redirect_uri=CALLBACK)
    assert down.status_code == 502 and "cannot be reached" in down.text and sso.server.api("alice")
    sso.idp.start()
    sso.change(oidc_client_id="client_secret_post")
    second = sso.sign_in(email="new@example.com", groups=[]).json()["user"]
    assert (second["id"], second["role"], second["groups"]) == (first["user"]["id"], "viewer", [])
    assert (
        sso.sign_in("other", email="o@example.com", preferred_username="alice")
        .json()["user"]["username"]
        .startswith("alice_")
    )
    sso.root(f"PATCH /users/{second['id']}", is_active=False)
    assert sso.sign_in().status_code == 401


def test_state_works_once_for_one_redirect_and_one_browser(sso):
    for uri in (CALLBACK + "/", CALLBACK + "?x", "https://app.example.com.evil.test/auth/sso/callback"):
        assert (
            sso.anyone.send("POST /auth/sso/oidc/authorize", provider_slug="acme", redirect_uri=uri).status_code == 400
        )
    url, browser, other = f"{sso.anyone.base}/auth/sso/oidc", http(), http()
    browser.headers["Origin"] = other.headers["Origin"] = sso.server.url
    for first, status in [(other, 400), (http(), 400), (browser, 200)]:
        begun = browser.post(f"{url}/authorize", json={"provider_slug": "acme", "redirect_uri": CALLBACK}).json()
        back = sso.visit(begun["authorize_url"], "ann")
        assert [client.post(f"{url}/callback", json=back).status_code for client in (first, browser)] == [status, 400]
    assert browser.post(f"{url}/callback", json=sso.visit(sso.authorize(), "ann")).status_code == 400


def test_an_account_is_linked_only_by_a_verified_email_where_allowed_or_by_its_holder(sso):
    sso.server.add("ann", "viewer")
    assert sso.sign_in().status_code == 401
    sso.change(extra_settings={"allowed_redirect_uris": [CALLBACK], "link_by_email": True})
    assert sso.sign_in(email_verified=False).status_code == 401
    ann = sso.server.api("ann")
    secret = ann("POST /auth/mfa/setup")["secret"]
    ann("POST /auth/mfa/enable", code=totp(secret))
    challenge = sso.sign_in().json()
    assert challenge["require_mfa"] and challenge["access_token"] is None
    assert sso.anyone("POST /auth/login/mfa", mfa_token=challenge["mfa_token"], code=totp(secret, 1))["access_token"]

    begun = sso.root("POST /auth/sso/oidc/link", provider_slug="acme", redirect_uri=CALLBACK, current_password=PASSWORD)
    assert sso.anyone("POST /auth/sso/oidc/callback", **sso.visit(begun["authorize_url"], "root"))["linked"]
    assert sso.sign_in("root").json()["user"]["role"] == "super_admin"


def test_the_test_names_the_cause(sso):
    def verdict(**fields):
        sso.change(**fields)
        return sso.root(f"POST {sso.path}/test")["message"]

    assert verdict(name="Acme") == "The provider answers."
    assert "another issuer" in verdict(oidc_issuer=f"https://127.0.0.1:{sso.idp.port}")
    assert "TLS" in verdict(oidc_tls_ca_cert=None)
    # An empty label makes the resolver give up without asking any server.
    assert "DNS" in verdict(oidc_issuer="https://no..name.invalid")


@pytest.fixture
def liar():
    key = ec.generate_private_key(ec.SECP256R1())

    class Liar(Echo):
        def answer(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            time.sleep(server.pause)
            paths = {name: f"{server.url}/{name}" for name in ("authorization_endpoint", "token_endpoint", "jwks_uri")}
            keys = [jwt.algorithms.ECAlgorithm.to_jwk(key.public_key(), as_dict=True), {"kty": "oct", "k": "a2tr" * 11}]
            body = json.dumps(
                server.body or {"issuer": server.url, "keys": keys, "id_token": server.token} | paths
            ).encode()
            self.head("application/json", len(body))
            self.wfile.write(body)

        do_GET = do_POST = answer

    server = serve_in_thread(Liar)
    server.key, server.token, server.pause, server.body = key, None, 0, None
    yield server
    server.shutdown()


def sign_in_through(liar, sso, key, algorithm="ES256", **claims):
    """With an ID token that is true but for the given claims."""
    asked, now = query(sso.authorize()), int(time.time())
    true = {
        "iss": liar.url,
        "aud": asked["client_id"],
        "sub": "1",
        "iat": now,
        "exp": now + 600,
        "nonce": asked["nonce"],
    }
    liar.token = jwt.encode(ANN | true | claims, key, algorithm)
    return sso.anyone.send("POST /auth/sso/oidc/callback", state=asked["state"], code="c")


def test_no_false_id_token_signs_in(serve, liar):
    sso, now = Sso(serve(config=NO_LIMIT).add("alice"), liar.url), int(time.time())

    def status(key=liar.key, **lie):
        return sign_in_through(liar, sso, key, **lie).status_code

    assert status() == 200
    old_nonce = jwt.decode(liar.token, options={"verify_signature": False})["nonce"]
    lies = [
        {"aud": "other"},
        {"aud": ["client_secret_basic", "other"]},
        {"iss": liar.url + "/"},
        {"exp": now - 100},
        {"iat": now + 600},
    ]
    lies += [{"nonce": old_nonce}, {"nonce": None}, {"sub": ""}, {"key": None, "algorithm": "none"}]
    lies += [{"key": "k" * 33, "algorithm": "HS256"}, {"key": ec.generate_private_key(ec.SECP256R1())}]
    assert [status(**lie) for lie in lies] == [401] * len(lies)
    for liar.body, liar.pause, cause in [(["nonsense"], 0, "cannot be understood"), (None, 9, "within 8 seconds")]:
        assert (
            cause in sso.anyone.send("POST /auth/sso/oidc/authorize", provider_slug="acme", redirect_uri=CALLBACK).text
        )


def test_an_org_admins_provider_never_signs_in_as_a_super_admin(serve, liar):
    server = serve(config=f"sso_allowed_networks = ['127.0.0.1']\n{NO_LIMIT}").add("alice").add("boss", "org_admin")
    sso = Sso(server, liar.url)
    server.api("boss")(f"PATCH {sso.path}", extra_settings={"allowed_redirect_uris": [CALLBACK], "link_by_email": True})
    sso.change(display_order=2)
    assert "cannot be linked" in sign_in_through(liar, sso, liar.key, email="alice@example.com").text
    sso.change(oidc_issuer=liar.url + "/", ldap_use_tls=False)
    assert "cannot be linked" in sign_in_through(liar, sso, liar.key, email="alice@example.com").text
    server.add("peer", "org_admin").api("peer")(f"PATCH {sso.path}", name="Renamed")
    assert "cannot be linked" in sign_in_through(liar, sso, liar.key, email="peer@example.com").text
    assert "on the account page" in sign_in_through(liar, sso, liar.key, email="boss@example.com").text
    server.add("vera", "viewer")
    assert sign_in_through(liar, sso, liar.key, email="vera@example.com").json()["user"]["username"] == "vera"


def test_a_script_cannot_read_the_code_from_a_callback_that_failed(serve, echo, page):
    server = serve("--upstream", echo, config=NO_LIMIT).add("alice")
    Visitor(page, server.url).sign_in("alice")
    page.goto(f"{server.url}/app")

    def address_read_by_opener(path):
        with page.expect_popup() as opened:
            page.evaluate("path => { window.opened = open(path) }", path)
        opened.value.wait_for_url(f"**{path}")
        return page.evaluate("() => { try { return opened.location.href } catch { return null } }")

    assert address_read_by_opener("/other?code=secret").endswith("code=secret")
    assert address_read_by_opener("/_doorward/sso/callback?state=swapped&code=secret") is None


def test_a_provider_gives_no_name_in_the_form_of_an_address(serve, liar):
    sso = Sso(serve(config=NO_LIMIT).add("alice"), liar.url)
    reply = sign_in_through(liar, sso, liar.key, preferred_username="ceo\uff20example.com")
    assert reply.json()["user"]["username"] == "ceo"


def test_an_identity_is_linked_on_the_account_page(sso, page):
    alice = Visitor(page, sso.server.url).sign_in("alice").open("/account/security").press("Link")
    page.get_by_label("Your password").fill(PASSWORD)
    page.keyboard.press("Enter")
    at_provider(page)
    alice.sees("The identity is linked.").sees("ann@example.com")
