"""Directory passwords, against a real OpenLDAP that takes an empty password for an anonymous bind."""

import select
import socket
import subprocess

import pytest
from harness import NO_LIMIT, PASSWORD, Process, free_port, http, sign_in, totp
from keyboard import Visitor
from playwright.sync_api import expect

BASE = "dc=example,dc=com"


def person(cn, uid, more=""):
    mail = f"mail: {uid}@example.com\nuserPassword: {uid}-password"
    return f"dn: cn={cn},{BASE}\nobjectClass: inetOrgPerson\nsn: X\nuid: {uid}\n{mail}\n{more}"


@pytest.fixture
def referred():
    """Where the directory refers searches to. Nothing may connect to it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener
        assert select.select([listener], [], [], 0)[0] == []


@pytest.fixture
def slapd(own, tls, tmp_path, referred):
    (tmp_path / "db").mkdir()
    schemas = "".join(f"include /etc/ldap/schema/{name}.schema\n" for name in ("core", "cosine", "inetorgperson"))
    (tmp_path / "slapd.conf").write_text(
        f"{schemas}modulepath /usr/lib/ldap\nmoduleload back_mdb\nmoduleload memberof\nallow bind_anon_dn\n"
        f"TLSCertificateFile {tls.certificate}\nTLSCertificateKeyFile {tls.key}\n"
        f"database mdb\nsuffix {BASE}\nrootdn cn=service,{BASE}\nrootpw service\ndirectory {tmp_path}/db\noverlay memberof\n"
    )
    ann = f"cn=Lee\\2C Ann (R&D),{BASE}"
    entries = [
        f"dn: {BASE}\nobjectClass: domain",
        person("Lee\\2C Ann (R&D)", "ann"),
        person("One", "twin"),
        person("Two", "twin"),
    ]
    entries += [person("Bob", "bob", f"memberOf: cn=ops,{BASE}\nmemberOf: cn=staff,{BASE}")]
    entries += [f"dn: cn={name},{BASE}\nobjectClass: groupOfNames\nmember: {ann}" for name in ("admins", "staff")]
    entries += [
        f"dn: ou=far,{BASE}\nobjectClass: referral\nobjectClass: extensibleObject\nref: ldap://127.0.0.1:{referred.getsockname()[1]}/"
    ]
    subprocess.run(["slapadd", "-f", tmp_path / "slapd.conf"], input="\n\n".join(entries) + "\n", text=True, check=True)
    port, secure_port = free_port(), free_port()
    urls = f"ldap://127.0.0.1:{port} ldaps://127.0.0.1:{secure_port}"
    server = own(Process(["slapd", "-d", "stats", "-f", "slapd.conf", "-h", urls], secure_port, tmp_path))
    server.plain, server.secure = urls.split()
    return server


@pytest.fixture
def server(serve, echo, slapd):
    server = serve("--upstream", echo, config=NO_LIMIT).add("alice")
    server.root = server.api("alice")
    fields = {
        "ldap_url": slapd.plain,
        "ldap_base_dn": BASE,
        "ldap_bind_dn": f"cn=service,{BASE}",
        "ldap_bind_password": "service",
    }
    made = server.root(
        "POST /auth/sso/providers",
        name="Acme",
        slug="acme",
        protocol="ldap",
        status="active",
        ldap_use_tls=False,
        **fields,
    )
    server.provider = f"/auth/sso/providers/{made['id']}"
    return server


def authenticate(server, name, password=None):
    fields = {"provider_slug": "acme", "username": name, "password": password or f"{name}-password"}
    return server.api().send("POST /auth/sso/ldap/authenticate", **fields)


def test_a_person_signs_in_to_a_proxied_app_through_a_declared_directory(serve, echo, slapd, tls, page):
    config = f"""[[sso]]
        slug = "acme"
        protocol = "ldap"
        ldap_url = "{slapd.plain}"
        ldap_base_dn = "{BASE}"
        ldap_tls_ca_cert_file = "{tls.ca}"
        role_mapping = {{ site_admin = "admins" }}"""
    server = serve("--upstream", echo, config=config).add("alice")
    page.goto(f"{server.url}/deep")
    page.evaluate("document.forms[0].noValidate = true")
    sign_in(page, "ann", "")
    expect(page.get_by_role("alert")).to_contain_text("incorrect")
    sign_in(page, "ann", "ann-password")
    expect(page.locator("body")).to_contain_text('"remote-groups": "admins,staff", "remote-role": "site_admin"')
    slapd.stop()
    assert server.signed_in("alice")
    page.context.clear_cookies()
    for name in ("alice", "nobody"):
        page.goto(server.url)
        sign_in(page, name, "wrong")
        expect(page.get_by_role("alert")).to_contain_text("cannot be reached")


def test_only_the_one_entry_with_its_own_password_signs_in(server):
    for name, password in [
        ("*", "ann-password"),
        ("an*", "ann-password"),
        ("ann)(uid=*", "ann-password"),
        ("twin", None),
        ("ann", " "),
    ]:
        assert authenticate(server, name, password).status_code == 401
    server.root(f"PATCH {server.provider}", role_mapping={"operator": f"CN=ops,{BASE}"})
    bob = authenticate(server, "bob").json()["user"]
    assert (bob["groups"], bob["role"], bob["auth_provider"]) == (["ops", "staff"], "operator", "ldap")
    assert authenticate(server, "BOB@example.com", "bob-password").json()["user"]["id"] == bob["id"]


def test_spellings_share_one_lockout_and_totp_is_still_demanded(server, slapd):
    for name in ("ann", "ANN", " ann", "ann@example.com", "Ann@Example.com"):
        assert authenticate(server, name, "wrong").status_code == 401
    binds = slapd.log.count('BIND dn="cn=Lee')
    # The lock is told of only once that one name has five failures.
    assert [authenticate(server, "ann").status_code for _ in range(3)] == [401, 401, 423]
    assert slapd.log.count('BIND dn="cn=Lee') == binds > 0
    bob = server.api()
    bob.headers["Authorization"] = f"Bearer {authenticate(server, 'bob').json()['access_token']}"
    bob("POST /auth/mfa/enable", code=totp(bob("POST /auth/mfa/setup")["secret"]))
    assert authenticate(server, "bob").json()["require_mfa"]


def test_an_entry_is_linked_by_its_holder_and_unlinked_only_by_an_admin(server, page):
    server.add("bob", "viewer")
    assert authenticate(server, "bob").status_code == 401
    bob = server.api("bob")
    bob(
        "POST /auth/sso/ldap/link",
        provider_slug="acme",
        username="bob",
        password="bob-password",
        current_password=PASSWORD,
    )
    assert authenticate(server, "bob").json()["user"]["username"] == "bob"
    provider = bob("GET /auth/sso/identities")[0]["provider_id"]
    assert bob.send(f"DELETE /auth/sso/identities/{provider}").status_code == 403
    account = authenticate(server, "bob").json()["user"]["id"]
    visitor = Visitor(page, server.url).sign_in("bob").open("/account/security")
    visitor.sees("An administrator can unlink it.").sign_out()
    visitor.sign_in("alice").open(f"/admin/users/{account}").press("Unlink").confirm("Unlink the identity")
    assert authenticate(server, "bob").status_code == 401


def test_nothing_is_sent_before_tls_and_the_test_names_the_cause(server, slapd, tls):
    def verdict(**fields):
        server.root(f"PATCH {server.provider}", **fields)
        return server.root(f"POST {server.provider}/test")["message"]

    assert "TLS" in verdict(ldap_use_tls=True) and "TLS" in verdict(ldap_url=slapd.secure)
    assert authenticate(server, "ann").status_code == 502 and "BIND" not in slapd.log
    assert verdict(ldap_tls_ca_cert=tls.ca.read_text()) == "The provider answers."
    assert authenticate(server, "ann").ok
    assert "bind" in verdict(ldap_bind_password="wrong")


def test_an_entry_is_linked_and_unlinked_on_the_account_page(server, page):
    alice = Visitor(page, server.url).sign_in("alice").open("/account/security")
    alice.type(Directory_name="ann", Directory_password="ann-password").press("Link").confirm("Link the identity").sees(
        "ann@example.com"
    )
    assert authenticate(server, "ann").json()["user"]["username"] == "alice"
    alice.press("Unlink").confirm("Unlink the identity").sees("Not linked")


def test_an_outage_does_not_show_which_names_are_locked_in_secret(server, slapd):
    def status(name, password):
        return server.api().send("POST /auth/login", login=name, password=password).status_code

    def at_the_form(name, password):
        client = http()
        form = client.get(f"{server.url}/_doorward/login")
        fields = {"csrf": form.cookies["doorward_form"], "username": name, "password": password}
        return client.post(f"{server.url}/_doorward/login", data=fields, allow_redirects=False).status_code

    server.add("carl", "viewer")
    assert [status("carl", "wrong") for _ in range(5)] == [401] * 5
    slapd.stop()
    invented = at_the_form("nobody@example.com", "wrong")
    assert invented == 502
    assert [at_the_form("carl@example.com", password) for password in ("wrong", PASSWORD)] == [invented] * 2
