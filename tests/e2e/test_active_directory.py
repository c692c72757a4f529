"""Names, groups and departures, against a real Samba domain controller with the certificate that it makes itself."""

import base64
import shutil
import tempfile
from pathlib import Path

import pytest
from directory_check import Holder, check
from harness import NO_LIMIT, PASSWORD
from samba_dc import BASE, HOST, DomainController, skip_unless_it_can_run

PEOPLE = f"OU=People,{BASE}"
ENABLED, DISABLED = 512, 514


def person(name, cn=None, principal=None, mail=None):
    password = base64.b64encode(f'"{PASSWORD}"'.encode("utf-16-le")).decode()
    return (
        f"dn: CN={cn or name},{PEOPLE}\nobjectClass: user\nsAMAccountName: {name}\nunicodePwd:: {password}\n"
        f"userPrincipalName: {principal or name + '@corp.test'}\nmail: {mail or name + '@example.com'}\n"
        f"userAccountControl: {ENABLED}"
    )


def group(name, *members):
    return f"dn: CN={name},CN=Users,{BASE}\nobjectClass: group" + "".join(f"\nmember: {dn}" for dn in members)


@pytest.fixture(scope="module")
def dc():
    skip_unless_it_can_run()
    # Samba's sockets need a short path.
    folder = Path(tempfile.mkdtemp())
    controller = DomainController(folder)
    try:
        controller.change(f"dn: {PEOPLE}\nobjectClass: organizationalUnit")
        yield controller
    finally:
        controller.stop()
        shutil.rmtree(folder)


@pytest.fixture
def server(serve, echo, dc):
    server = serve("--upstream", echo, config=f"log_level = 'debug'\n{NO_LIMIT}", env=dc.client_env).add("alice")
    server.root = server.api("alice")
    made = server.root(
        "POST /auth/sso/providers",
        name="Corp",
        slug="corp",
        protocol="ldap",
        status="active",
        ldap_url=f"ldaps://{HOST}",
        ldap_base_dn=PEOPLE,
        ldap_bind_dn="administrator@corp.test",
        ldap_bind_password=PASSWORD,
        ldap_tls_ca_cert=dc.ca.read_text(),
    )
    server.provider = f"/auth/sso/providers/{made['id']}"
    return server


def authenticate(server, name, password=PASSWORD):
    return server.api().send("POST /auth/sso/ldap/authenticate", provider_slug="corp", username=name, password=password)


def test_each_windows_name_of_a_person_signs_in_to_one_account(server, dc):
    dc.change(person("ann", principal="ann.lee@mail.test"), person("bea", mail="bea@corp.test"))
    dc.change(person("bea-admin", mail="bea@corp.test"))
    names = ["ann", "ann.lee@mail.test", "ANN@Corp.Test", "corp\\ann", "corp.test\\ann", "ann@example.com"]
    assert [authenticate(server, name).json()["user"]["username"] for name in names] == ["ann"] * len(names)
    assert authenticate(server, "bea@corp.test").json()["user"]["username"] == "bea"
    for name in ("ann@other.test", "OTHER\\ann", "*@corp.test", "*\\ann", "corp\\", "@corp.test"):
        assert authenticate(server, name).status_code == 401, name
    assert authenticate(server, "ann@corp.test", "wrong").status_code == 401

    server.root(f"PATCH {server.provider}", ldap_user_search_filter="(&(sAMAccountName={username})(mail=ann@*))")
    assert [authenticate(server, name).status_code for name in ("ann@corp.test", "bea@corp.test")] == [200, 401]

    dc.replace(f"CN=ann,{PEOPLE}", "pwdLastSet", 0)
    assert authenticate(server, "ann").status_code == 401
    assert "data 773" in server.log


def test_the_certificate_counts_for_its_common_name_and_a_plain_bind_is_an_outage(server, dc, tls):
    def verdict(**fields):
        server.root(f"PATCH {server.provider}", **fields)
        return server.root(f"POST {server.provider}/test")["message"]

    assert verdict(ldap_url=f"ldap://{HOST}") == "The provider answers."
    assert "TLS" in verdict(ldap_url="ldaps://other.corp.test")
    assert "TLS" in verdict(ldap_url=f"ldaps://{HOST}", ldap_tls_ca_cert=tls.ca.read_text())
    assert "TLS" in verdict(ldap_url=f"ldap://{HOST}", ldap_use_tls=False)
    assert authenticate(server, "ann").status_code == 502
    assert "rc=8" in server.log


def test_nested_and_primary_groups_count_wherever_they_are(server, dc):
    carl, users = f"CN=Lee\\, Carl (R&D),{PEOPLE}", f"CN=Users,{BASE}"
    many = [f"g{number:03}" for number in range(105)]
    dc.change(
        person("carl", cn="Lee\\, Carl (R&D)"),
        group("Team (A)", carl),
        group("Sales\\, Süd", f"CN=Team (A),{users}"),
        group("Company", f"CN=Sales\\, Süd,{users}"),
        f"dn: CN=Team (A),{users}\nchangetype: modify\nadd: member\nmember: CN=Company,{users}",
        group("Strangers"),
        *(group(name, carl) for name in many),
    )
    # The built-in Users holds Domain Users, which is everyone's primary group.
    expected = ["Company", "Domain Users", "Sales, Süd", "Team (A)", "Users", *many]
    for base in (PEOPLE, BASE):
        server.root(f"PATCH {server.provider}", ldap_base_dn=base)
        assert authenticate(server, "carl").json()["user"]["groups"] == expected
    for written, role in [
        ("company", "operator"),
        ("Strangers", "viewer"),
        ("cn=sales\\2C SÜD, cn=users, dc=corp, dc=test", "operator"),
        (f"CN=Company,{PEOPLE}", "viewer"),
    ]:
        server.root(f"PATCH {server.provider}", role_mapping={"operator": written})
        assert authenticate(server, "carl").json()["user"]["role"] == role, written


def test_whoever_leaves_the_directory_is_suspended_until_they_are_back(server, dc):
    names = ["stays", "renamed", "disabled", "expired", "deleted", "moved", "banned", "both"]
    dc.change(*map(person, names))
    holders = {name: Holder(server, authenticate(server, name)) for name in names}

    def admitted():
        states = {name: holder.gets_in() for name, holder in holders.items()}
        assert all(session == key for session, key in states.values()), states
        return [name for name in names if states[name][0]]

    def move(name, source, target):
        dc.change(
            f"dn: CN={name},{source}\nchangetype: modrdn\nnewrdn: CN={name}\ndeleteoldrdn: 1\nnewsuperior: {target}"
        )

    server.root(f"PATCH {holders['banned'].route}", is_active=False)
    dc.replace(f"CN=renamed,{PEOPLE}", "mail", "new@example.com")
    dc.replace(f"CN=disabled,{PEOPLE}", "userAccountControl", DISABLED)
    dc.replace(f"CN=both,{PEOPLE}", "userAccountControl", DISABLED)
    dc.replace(f"CN=expired,{PEOPLE}", "accountExpires", 130_000_000_000_000_000)
    # A namesake does not stand in for the one who left.
    dc.change(f"dn: CN=deleted,{PEOPLE}\nchangetype: delete", person("deleted"))
    move("moved", PEOPLE, f"CN=Users,{BASE}")
    check(server)
    assert admitted() == ["stays", "renamed"]
    page = server.signed_in("alice").get(f"{server.url}/_doorward/admin{holders['both'].route}").text
    assert "Suspended: disabled or expired in corp" in page and 'value="disable"' in page
    server.root(f"PATCH {holders['both'].route}", is_active=False)

    for name in ("disabled", "both"):
        dc.replace(f"CN={name},{PEOPLE}", "userAccountControl", ENABLED)
    dc.replace(f"CN=expired,{PEOPLE}", "accountExpires", 0)
    move("moved", f"CN=Users,{BASE}", PEOPLE)
    assert [authenticate(server, name).status_code for name in ("disabled", "both", "banned")] == [200, 401, 401]
    check(server)
    assert admitted() == ["stays", "renamed", "disabled", "expired", "moved"]
