"""Each flow of the account and admin pages."""

import csv
import re
import subprocess

import pytest
from harness import NO_LIMIT, PASSWORD, eventually, free_port, http, sign_in, totp
from keyboard import Visitor
from playwright.sync_api import expect

NEW_PASSWORD = "Another-horse-9"


@pytest.fixture
def server(serve, echo, mailbox):
    port = free_port()
    rules = (
        "[{ path = '/vault/*', two_factor = true }, { path = '/ops/*', groups = ['ops'], permission = 'device:read' }]"
    )
    config = f"allow_registration = true\n{NO_LIMIT}{mailbox.settings}link_base = 'http://localhost:{port}'\n"
    return serve(port=port, config=f"{config}[[app]]\nname = 'grafana'\nupstream = '{echo}'\nrule = {rules}").add(
        "alice"
    )


@pytest.fixture
def alice(server, page):
    return Visitor(page, f"http://localhost:{server.port}").sign_in("alice")


def authenticator(page):
    devtools = page.context.new_cdp_session(page)
    devtools.send("WebAuthn.enable")
    options = {
        "protocol": "ctap2",
        "transport": "internal",
        "hasResidentKey": True,
        "hasUserVerification": True,
        "isUserVerified": True,
    }
    devtools.send("WebAuthn.addVirtualAuthenticator", {"options": options})


def test_profile_password_sessions_and_activity(server, alice):
    alice.sees("grafana").press("Account").type(Full_name="李 Müller").press("Save").sees("Saved.")
    other = server.signed_in("alice")
    alice.press("Sessions").sees("Chrome on Linux").press("Sign out", "li:has-text('python')").press("Sign out").sees(
        "Signed out."
    )
    assert other.get(server.url).status_code == 401
    alice.press("Security").type(Current_password=PASSWORD, New_password="short", Repeat="short").press(
        "Change password"
    )
    expect(alice.page.get_by_label("New password")).to_have_accessible_description(re.compile("must be at least 12"))
    alice.type(Current_password=PASSWORD, New_password=NEW_PASSWORD, Repeat=NEW_PASSWORD).press("Change password").sees(
        "is changed"
    )
    alice.press("Activity").sees("Password changed")
    alice.press("Sessions").press("Sign out everywhere").confirm("Sign out everywhere", NEW_PASSWORD).sees(
        "You are signed out."
    )


def test_a_rule_leads_to_an_authenticator_and_its_backup_codes(alice, tmp_path):
    alice.open(f"{alice.base}/vault/x").press("Set up a second factor").press("Set up")
    alice.confirm("Set up an authenticator", "wrong").sees("incorrect").confirm("Set up an authenticator")
    alice.page.locator(".qr").screenshot(path=tmp_path / "qr.png", caret="initial")
    secret = re.search(
        r"secret=(\w+)", subprocess.check_output(["zbarimg", "--nodbus", "-q", tmp_path / "qr.png"], text=True)
    )[1]
    alice.type(Code="abcdef").press("Turn on").sees("incorrect").sees(secret).type(Code=totp(secret)).press("Turn on")
    with alice.page.expect_download() as download:
        alice.press("Download", navigates=False)
    codes = download.value.path().read_text().split()
    alice.sees(codes[9]).press("I have saved them").sees('"target": "/vault/x"')

    alice.sign_out().sign_in("alice").type(Code=codes[0]).press("Continue").open("/account/security").sees(
        "You have 9 left"
    )
    alice.press("Make new codes").confirm("Make new backup codes").press("I have saved them").sees("You have 10 left")
    alice.press("Turn off").confirm("Remove the authenticator").sign_out().sign_in("alice").sees("Hello, alice")


def test_a_passkey_signs_in_alone_by_autofill_and_as_a_second_step(server, alice):
    page = alice.page
    authenticator(page)
    alice.open("/account/security").press("Add a passkey").confirm("Add a passkey").type(Name="Laptop").press(
        "Create passkey"
    )
    alice.press("I have saved them").type(Name_of="Work laptop").press("Rename").sees("Saved.")

    page.context.clear_cookies()
    with page.expect_request(lambda request: "credential=" in (request.post_data or "")) as answer:
        page.goto(f"{alice.base}/vault/x")
    alice.sees('"remote-user": "alice"')
    replay = http().post(
        answer.value.url, data=answer.value.post_data, headers=answer.value.all_headers(), allow_redirects=False
    )
    assert replay.status_code == 401

    page.add_init_script("PublicKeyCredential.isConditionalMediationAvailable = async () => false")
    alice.sign_out().press("Sign in with a passkey").sees('"remote-user": "alice"')
    alice.sign_out().sign_in("alice").sees("One more step").press("Use a passkey").sees("Hello, alice")
    assert server.api()("POST /auth/login", login="alice", password=PASSWORD)["require_mfa"]
    alice.open("/account/security").press("Remove").press("Confirm with a passkey").sees("Removed.")
    alice.sign_out().press("Sign in with a passkey").sees("not accepted")


def test_passkeys_through_the_api(alice):
    authenticator(alice.page)
    alice.open(f"{alice.base}/")
    flow = """async password => {
        let token;
        const post = async (path, body) => (await fetch(`/_doorward/api/v1/auth/${path}`, { method: "POST", credentials: "omit",
            body: JSON.stringify(body), headers: { "Content-Type": "application/json", Authorization: `Bearer ${token}` } })).json();
        token = (await post("login", { login: "alice", password })).access_token;
        let { ticket, options } = await post("passkeys/options", { password });
        let credential = await navigator.credentials.create({ publicKey: PublicKeyCredential.parseCreationOptionsFromJSON(options) });
        const added = await post("passkeys", { name: "Key", ticket, credential });
        ({ ticket, options } = await post("login/passkey/options", {}));
        credential = await navigator.credentials.get({ publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(options) });
        return [added.backup_codes.length, (await post("login/passkey", { ticket, credential })).token_type];
    }"""
    assert alice.page.evaluate(flow, PASSWORD) == [10, "bearer"]


@pytest.mark.parametrize("host,why", [("127.0.0.1", "bare address"), ("nas.lan", "only over HTTPS")])
def test_the_page_says_why_there_are_no_passkeys(server, page, host, why):
    Visitor(page, f"http://{host}:{server.port}").sign_in("alice").open("/account/security").sees(why)


def test_a_key_comes_with_a_curl_line_that_works(alice):
    alice.open("/account/keys").sees("no keys yet").type(Name="monitor").press("Create key").sees(
        "Choose what the key may do"
    )
    alice.tick("Read grafana").press("Create key").confirm("Create the key")
    line = f"{alice.text('#curl')} --silent --noproxy '*'"
    assert '"remote-scopes": "app.grafana:read"' in subprocess.check_output(line, shell=True, text=True)
    alice.open("/account/keys").sees("last used").press("Delete").confirm("Delete the key").sees("no keys yet")
    assert '"code":401' in subprocess.check_output(line, shell=True, text=True)


def test_invitation_registration_and_a_forgotten_password(alice, mailbox):
    def set_password_by_mail(number, password):
        link = re.search(r"http\S+", eventually(lambda: mailbox[number:])[0].get_content())[0]
        alice.open(link).type(New_password=password, Repeat=password).press("Set password").sign_in(
            "bob", password
        ).sees("Hello, bob").sign_out()

    alice.press("Admin").press("Invite someone").type(Username="alice", Email="bob@example.com").press(
        "Invite"
    ).confirm("Invite")
    alice.sees("already in use").type(Username="bob").press("Invite").confirm("Invite").sees("by mail").sign_out()
    set_password_by_mail(0, PASSWORD)
    alice.press("Forgot your password?").type(Email="bob@example.com").press("Send the link").sees("Check your mail")
    set_password_by_mail(1, NEW_PASSWORD)
    alice.press("Create an account").type(Email="carol@example.com", Password=PASSWORD, Repeat=PASSWORD).press(
        "Create account"
    )
    alice.sign_in("carol").sees("No app is open to you").open("/admin").sees("takes an administrator").sign_out()
    alice.sign_in("alice").open("/admin").sees("Not admitted").press("carol").type(Organization="Default").press(
        "Save"
    ).confirm("Save")
    alice.sign_out().sign_in("carol").sees("grafana")


def test_an_admin_looks_after_a_user(server, alice):
    bob = server.add("bob", "viewer").api("bob")
    bob("POST /auth/mfa/enable", code=totp(bob("POST /auth/mfa/setup")["secret"]))
    for _ in range(5):
        bob.send("POST /auth/login", login="bob", password="wrong")
    alice.open("/admin").type(Search="nobody").press("Search").sees("Nobody matches").type(Search="BO").press(
        "Search"
    ).sees("Locked")
    alice.press("bob").press("Unlock").confirm("Unlock").press("Reset second factor").confirm("Reset second factor")
    alice.type(Role="Operator", Groups="ops", May_open="Only grafana").press("Save").confirm("Save")
    bob = server.signed_in("bob")
    assert bob.get(f"{server.url}/ops/").json()["headers"]["remote-role"] == "operator"
    alice.press("End sessions").confirm("End sessions")
    assert bob.get(server.url).status_code == 401
    alice.press("Make a password link").confirm("Make a link").sees("/_doorward/reset?token=").press("Done")
    alice.press("Apps", ".tabs").type(URL=f"{alice.base}/ops/x").press("Check").sees("May open it: bob").type(
        User="alice"
    ).press("Check").sees("Refused")
    alice.press("Users").press("bob").press("Disable").confirm("Disable").sees("Disabled").press("Enable").confirm(
        "Enable"
    )
    alice.press("Delete").press("Cancel").press("Delete").confirm("Delete").sees("1 account")


def test_paging_through_users(server, alice, tmp_path):
    (tmp_path / "people").write_text("".join(f"user{number}:{{SHA}}{'A' * 27}=\n" for number in range(60)))
    server.run("import", "htpasswd", tmp_path / "people")
    alice.open("/admin?search=user").sees("Page 1 of 3").press("Next").press("Next").sees("60 accounts")
    expect(alice.page.locator("tbody tr")).to_have_count(10)


def test_organizations_and_providers(alice, echo):
    alice.open("/admin/organizations").type(Name="Acme", Slug="acme").press("Create").confirm(
        "Create the organization"
    ).press("Acme")
    alice.type(Name="Acme Ltd").press("Save").confirm("Save").press("Suspend").confirm("Suspend").sees(
        "Acme Ltd Suspended"
    )
    alice.press("Delete").confirm("Delete").press("Single sign-on").sees("No provider yet").press("Add OpenID Connect")
    alice.type(Name="Corp", Slug="corp", Issuer="nonsense", Client_ID="c").press("Save").confirm("Save").sees(
        "must be a URL"
    )
    alice.type(Issuer=echo).press("Save").confirm("Save").press("Test").sees("cannot be understood")
    alice.press("Single sign-on").press("Add LDAP").type(
        Name="Dir", Slug="dir", URL=f"ldap://127.0.0.1:{free_port()}", Base="dc=x"
    )
    alice.press("Save").confirm("Save").press("Test").sees("cannot be reached").press("Delete").confirm("Delete").sees(
        "Corp"
    )


def test_odd_names_stay_text_on_pages_in_headers_and_in_the_csv(server, alice):
    names = ["<script>alert(1)</script>", "=1+1", '李 "Müller", Jr']
    for name in names:
        server.run("user", "add", name, "--password-stdin", stdin=PASSWORD)
        assert (
            server.signed_in(name).get(server.url).json()["headers"]["remote-user"].encode("latin-1").decode() == name
        )
        alice.open("/admin").press(name).sees(name)
    alice.press("Audit log").type(Event="Sign in").press("Filter").sees("4 entries").sees(names[0])
    expect(alice.page.get_by_role("img", name="4 sign-ins, 0 failures")).to_be_visible()
    with alice.page.expect_download() as download:
        alice.press("Export CSV", navigates=False)
    rows = csv.DictReader(download.value.path().read_text(encoding="utf-8-sig").splitlines())
    assert [row["user"] for row in rows] == [names[2], "'=1+1", names[0], "alice"]


def test_without_javascript_under_the_operators_name_at_a_sign_in_host(serve, echo, browser, tmp_path):
    port = free_port()
    (tmp_path / "logo.svg").write_text("<svg xmlns='http://www.w3.org/2000/svg' width='7' height='32'/>")
    config = f"title = 'Tom & <Jo>'\nlogo = '../logo.svg'\npublic_url = 'http://auth.test:{port}'\n[[app]]\nname = 'wiki'\nhost = 'wiki.lan'\nupstream = '{echo}'"
    serve(port=port, config=config).add("alice")
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(f"http://auth.test:{port}/_doorward/account/keys")
    sign_in(page, "alice")
    expect(page).to_have_title("API keys · Tom & <Jo>")
    assert page.locator(".brand img").bounding_box()["width"] < 10
    page.get_by_label("Name").fill("k")
    page.get_by_label("Read wiki").check()
    page.get_by_role("button", name="Create key").click()
    expect(page.locator("#curl")).to_contain_text(f"http://wiki.lan:{port}/")
    page.get_by_role("link", name="Apps").click()
    page.get_by_role("link", name="wiki").click()
    expect(page.locator("body")).to_contain_text('"remote-user": "alice"')


def test_the_first_pages(serve, page):
    server = serve()
    visitor = Visitor(page, server.url).open("/").press("Create the first account")
    visitor.type(Username="alice", Password=PASSWORD, Repeat=PASSWORD).press("Create account").sees("--upstream")
    visitor.open("/forgot").sees("sends no mail").open("/nowhere").sees("Not found")
    Visitor(page, serve("--dialect", "meshdash").url).open("/").open(page.url.replace("_doorward/", "login"))
