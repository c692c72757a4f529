"""Doorward as an OpenID provider, before real clients. Each app is on another site than the issuer."""

import re
import shlex

import pytest
from harness import NO_LIMIT, PASSWORD, Api, Process, eventually, free_port, sign_in
from keyboard import Visitor
from playwright.sync_api import expect
from relying_parties import NODE, Apache, JupyterHub, Library, Refused, documented

SECRET = "a-secret+with/odd:signs_in~it.0123456789"
ISSUER_ONLY = 'public_url = "https://auth.example.com"\n'


@pytest.fixture
def issuer():
    return f"https://localhost:{free_port()}"


@pytest.fixture
def provider(serve, issuer, tls):
    """Starts Doorward over HTTPS with these settings, and with alice in the group ops."""

    def start(config):
        config = config.replace("https://auth.example.com", issuer)
        config += f"{NO_LIMIT}[tls]\ncertificate = '{tls.certificate}'\nkey = '{tls.key}'\n"
        server = serve(port=int(issuer.rpartition(":")[2]), config=config, ca=tls.ca).add("alice")
        api = Api(f"{issuer}/_doorward/api/v1", tls.ca)
        token = api("POST /auth/login", login="alice", password=PASSWORD)["access_token"]
        api.headers["Authorization"] = f"Bearer {token}"
        api(f"PATCH /users/{api('GET /auth/me')['id']}", groups=["ops"])
        return server

    return start


@pytest.fixture
def library(own, tls):
    return own(Library("relying-party.js", ca=tls.ca))


@pytest.fixture
def alice(page, issuer):
    return Visitor(page, issuer)


def enter_password(visitor):
    return visitor.type(Username="alice", Password=PASSWORD).press("Sign in")


def asks_to_sign_in(page, url):
    page.goto(url)
    return "/_doorward/login" in page.url


@pytest.mark.parametrize("response_mode", ["query", "form_post"])
def test_mod_auth_openidc_signs_in_and_out(response_mode, provider, issuer, own, page, echo, tls, tmp_path):
    port = free_port()
    wiki = f"http://127.0.0.1:{port}"
    real = {"https://auth.example.com": issuer, "https://wiki.example.com": wiki, "SECRET": SECRET}
    server = provider(documented("provider.md", 'id = "wiki"', real))
    site = documented("provider.md", "# wiki.conf", real) + f"OIDCResponseMode {response_mode}\n"
    apache = own(Apache(site, port, tmp_path, echo, tls.ca))

    def come_in():
        assert asks_to_sign_in(page, f"{wiki}/notes?page=2"), apache.log
        sign_in(page, "alice")
        expect(page.locator("body")).to_contain_text('"remote-user": "alice"')
        assert page.url == f"{wiki}/notes?page=2"

    come_in()
    expect(page.locator("body")).to_contain_text('"oidc_claim_groups": "ops"')
    page.goto(f"{wiki}/oidc?logout={wiki}/goodbye")
    assert page.url == f"{wiki}/goodbye"

    # Apache never asks again about a session that it has, so only a logout token can end these two.
    come_in()
    Visitor(page, issuer).sign_out()
    eventually(lambda: asks_to_sign_in(page, wiki))
    come_in()
    server.add("bob").run("user", "disable", "alice")
    eventually(lambda: asks_to_sign_in(page, wiki))
    assert "refused a logout token" not in server.log


def test_jupyterhub_signs_in_and_out(provider, issuer, own, page, tls, tmp_path):
    port = free_port()
    hub = f"http://127.0.0.1:{port}"
    real = {"https://auth.example.com": issuer, "https://hub.example.com": hub}
    server = provider(ISSUER_ONLY)
    add = documented("provider.md", "doorward client add jupyterhub", real)
    printed = server.run(*shlex.split(add.replace("\\\n", ""))[1:]).stdout
    real["SECRET"] = re.search(r"Client secret: (\w+)", printed)[1]
    own(JupyterHub(documented("provider.md", "# jupyterhub_config.py", real), port, tmp_path, tls.ca))

    page.goto(hub)
    page.get_by_text("Sign in with Doorward").click()
    sign_in(page, "alice")
    expect(page).to_have_url(f"{hub}/hub/home")
    expect(page.locator("nav")).to_contain_text("alice")
    expect(page.get_by_role("link", name="Admin")).to_be_visible()

    page.locator("#logout").click()
    expect(page.get_by_role("heading", name="Sign out?")).to_be_visible()
    Visitor(page, issuer).audit("sign-out-for-a-client")
    page.get_by_role("button", name="Sign out").click()
    expect(page).to_have_url(f"{hub}/hub/login")
    page.get_by_text("Sign in with Doorward").click()
    expect(page.get_by_label("Password", exact=True)).to_be_visible()


def test_openid_client_with_a_client_from_the_admin_pages(provider, issuer, library, alice, echo):
    provider(ISSUER_ONLY)
    callback = f"{echo}/callback"
    alice.sign_in("alice").press("Admin").press("Clients").sees("No client yet").press("Add a client")
    alice.type(Client_ID="photos", Name="Photos", Redirect_URIs=callback, Redirect_URIs_after=f"{echo}/goodbye")
    alice.press("Create the client").confirm("Create the client").sees(f"{issuer}/_doorward/oauth/token")
    secret = alice.text("#secret")
    alice.press("Clients").press("Photos").sees("not shown again")
    library("discover", issuer, "photos", "ClientSecretBasic", secret, "oidc")

    wrong = f"{callback}/authentication/openidconnect/providers/doorward"
    alice.open(library("authorize", wrong, "openid")).sees(wrong)
    assert alice.page.url.startswith(issuer)

    alice.open(library("authorize", callback, "openid profile email groups"))
    first = library("redeem", alice.page.url)
    subject = first["claims"]["sub"]
    person = {"preferred_username": "alice", "email": "alice@example.com", "email_verified": True, "groups": ["ops"]}
    assert first["claims"].items() >= (person | {"amr": ["pwd"]}).items()
    assert library("userinfo", first["access_token"], subject).items() >= person.items()

    library("discover", issuer, "photos", "ClientSecretPost", secret, "oauth2")
    second = library("refresh", first["refresh_token"])
    assert second["claims"]["auth_time"] == first["claims"]["auth_time"]
    assert library("introspect", second["access_token"])["sub"] == subject
    assert library("introspect", first["refresh_token"]) == {"active": False}
    library("revoke", second["refresh_token"])
    with pytest.raises(Refused, match="invalid_token"):
        library("userinfo", second["access_token"], subject)

    alice.open(library("authorize", callback, "openid"))
    third = library("redeem", alice.page.url)
    alice.open(library("signOut", third["id_token"], f"{echo}/goodbye", "xyz"))
    assert alice.page.url == f"{echo}/goodbye?state=xyz"
    with pytest.raises(Refused, match="invalid_grant"):
        library("refresh", third["refresh_token"])


def test_openid_client_as_a_public_client_on_a_device(provider, issuer, library, alice, echo):
    provider(f"{ISSUER_ONLY}[[client]]\nid = 'cli'\nname = 'Terminal'\nredirect_uris = ['http://127.0.0.1/callback']\n")
    library("discover", issuer, "cli", "None")
    device = library("startDevice", "openid profile offline_access")
    library.start("pollDevice")
    enter_password(alice.open(device["verification_uri"])).type(Code="BBBB-BBBB").press("Continue")
    alice.type(Code=device["user_code"].lower()).press("Continue").sees("Terminal").sees(device["user_code"])
    alice.press("Allow").sees("The device is signed in")
    offline = library.finish()
    assert offline["claims"]["preferred_username"] == "alice"

    # A program on loopback may listen on any port.
    alice.open(library("authorize", f"{echo}/callback", "openid"))
    online = library("redeem", alice.page.url)
    alice.sign_out()
    with pytest.raises(Refused, match="invalid_grant"):
        library("refresh", online["refresh_token"])
    offline = library("refresh", offline["refresh_token"])

    alice.sign_in("alice").open("/account/sessions").sees("Stays after sign-out")
    alice.press("Remove access").press("Remove access")
    with pytest.raises(Refused, match="invalid_grant"):
        library("refresh", offline["refresh_token"])


def test_the_mcp_client_lists_the_tools_of_a_server_behind_doorward(provider, issuer, own, alice, echo, tls, tmp_path):
    port = free_port()
    own(Process(["node", NODE / "mcp-server.js", port], port, tmp_path))
    real = {"https://auth.example.com": issuer, "tools.example.com": "127.0.0.1", ":3000": f":{port}"}
    server = provider(documented("agents.md", "oauth = true", real))
    agent = own(Library("mcp-client.js", f"{server.url}/mcp", f"{echo}/callback", ca=tls.ca))

    enter_password(alice.open(agent("connect"))).sees("Desk agent").sees("Allow access to tools?")
    alice.press("Deny").sees("error=access_denied")
    alice.open(agent("connect")).press("Allow")
    agent("finish", alice.page.url)
    assert agent("connect") is None
    assert agent("tools") == ["headers"]
    seen = agent("call", "headers")
    assert seen["remote-user"] == "alice"
    assert "authorization" not in seen

    # It refreshes by itself after a 401.
    refresh_token = agent("tokens")["refresh_token"]
    agent("loseAccessToken")
    assert agent("tools") == ["headers"]
    assert agent("tokens")["refresh_token"] != refresh_token

    alice.open("/admin/clients").sees("Desk agent")
    alice.open("/account/sessions").sees("Desk agent").press("Remove access").press("Remove access")
    assert agent("connect").startswith(f"{issuer}/_doorward/oauth/authorize?")
