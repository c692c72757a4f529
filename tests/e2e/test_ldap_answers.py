"""Bind results, certificates, groups and outages, against a real OpenLDAP that each test sets up in its own way."""

import socket
import subprocess

import pytest
from directory_check import Holder, check
from harness import NO_LIMIT, PASSWORD, Process, free_port

BASE = "dc=example,dc=com"
ANSWERS = "The provider answers."


def person(uid):
    fields = f"cn: {uid}\nsn: X\nmail: {uid}@example.org\nuserPassword: {PASSWORD}"
    return f"dn: uid={uid},{BASE}\nobjectClass: inetOrgPerson\n{fields}"


ENTRIES = [
    f"dn: {BASE}\nobjectClass: domain",
    person("ann") + f"\nmemberOf: cn=team,{BASE}",
    person("bob"),
    f"dn: cn=team,{BASE}\nobjectClass: groupOfNames\nmember: uid=ann,{BASE}\nmember: cn=staff,{BASE}",
    f"dn: cn=staff,{BASE}\nobjectClass: groupOfNames\nmember: cn=team,{BASE}",
    f"dn: cn=wheel,{BASE}\nobjectClass: posixGroup\ngidNumber: 10\nmemberUid: ann",
]


@pytest.fixture
def slapd(own, tmp_path):
    def start(settings="", secure_host=None):
        port, secure_port = free_port(), free_port()
        folder = tmp_path / str(port)
        folder.mkdir()
        schemas = ("core", "cosine", "inetorgperson", "nis")
        (folder / "slapd.conf").write_text(
            "".join(f"include /etc/ldap/schema/{name}.schema\n" for name in schemas)
            + f"modulepath /usr/lib/ldap\nmoduleload back_mdb\nmoduleload memberof\n{settings}\n"
            + f"database mdb\nsuffix {BASE}\ndirectory {folder}\n"
        )
        subprocess.run(
            ["slapadd", "-f", folder / "slapd.conf"], input="\n\n".join(ENTRIES) + "\n", text=True, check=True
        )
        plain = f"ldap://127.0.0.1:{port}"
        url = f"ldaps://{secure_host}:{secure_port}" if secure_host else plain
        urls = f"{url} {plain}" if secure_host else plain
        server = own(Process(["slapd", "-d", "stats", "-f", "slapd.conf", "-h", urls], port, folder))
        server.url = url
        return server

    return start


@pytest.fixture
def server(serve, echo):
    server = serve("--upstream", echo, config=f"log_level = 'debug'\n{NO_LIMIT}").add("alice")
    server.root = server.api("alice")
    fields = {"ldap_url": f"ldap://127.0.0.1:{free_port()}", "ldap_base_dn": BASE, "ldap_use_tls": False}
    made = server.root("POST /auth/sso/providers", name="Acme", slug="acme", protocol="ldap", status="active", **fields)
    server.provider = f"/auth/sso/providers/{made['id']}"
    return server


def authenticate(server, name):
    return server.api().send("POST /auth/sso/ldap/authenticate", provider_slug="acme", username=name, password=PASSWORD)


def verdict(server, **fields):
    server.root(f"PATCH {server.provider}", **fields)
    return server.root(f"POST {server.provider}/test")["message"]


@pytest.mark.parametrize(("setting", "code"), [("security simple_bind=128", 13), ("disallow bind_simple", 53)])
def test_a_bind_that_is_not_judged_is_an_outage_and_locks_nobody(server, slapd, setting, code):
    server.root(f"PATCH {server.provider}", ldap_url=slapd(setting).url)
    assert [authenticate(server, "ann").status_code for _ in range(7)] == [502] * 7
    assert f"rc={code}" in server.log
    assert verdict(server, name="Acme") != ANSWERS
    assert verdict(server, ldap_url=slapd().url) == ANSWERS
    assert authenticate(server, "ann").json()["user"]["groups"] == ["staff", "team", "wheel"]


class Authority:
    def __init__(self, folder, *extensions):
        folder.mkdir()
        self.folder = folder
        self.request("ca", "Authority", "-x509", *(f"-addext={extension}" for extension in extensions))
        self.pem = (folder / "ca.pem").read_text()

    def request(self, name, common_name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        self.openssl("req", *key, "-subj", f"/O=Acme/CN={common_name}", "-out", f"{name}.pem", *more)

    def openssl(self, *arguments):
        subprocess.run(["openssl", *arguments], cwd=self.folder, check=True, capture_output=True)

    def issue(self, common_name, extension=None, days=1):
        """Returns slapd's settings for it. Without an extension, OpenSSL up to 3.1 makes version 1."""
        self.request("server", common_name)
        (self.folder / "extensions").write_text(extension or "")
        signer = ["-CA", "ca.pem", "-CAkey", "ca.key", "-days", str(days)]
        more = ["-extfile", "extensions"] if extension else []
        self.openssl("x509", "-req", "-in", "server.pem", "-out", "signed.pem", *signer, *more)
        return f"TLSCertificateFile {self.folder}/signed.pem\nTLSCertificateKeyFile {self.folder}/server.key"


def test_a_common_name_counts_only_without_alternative_names(server, slapd, tmp_path):
    ours, impostor = Authority(tmp_path / "ours"), Authority(tmp_path / "impostor")
    bounded = Authority(tmp_path / "bounded", "nameConstraints=critical,permitted;IP:10.0.0.0/255.0.0.0")

    def is_taken(settings, trusted=ours):
        url = slapd(settings, "127.0.0.1").url
        said = verdict(server, ldap_url=url, ldap_tls_ca_cert=trusted.pem)
        assert said == ANSWERS or "TLS" in said
        return said == ANSWERS

    for extension in (None, "basicConstraints=CA:FALSE"):
        assert is_taken(ours.issue("127.0.0.1", extension))
        assert not is_taken(ours.issue("127.0.0.2", extension))
        assert not is_taken(ours.issue("127.0.0.1", extension, days=-1))
        assert not is_taken(impostor.issue("127.0.0.1", extension))
        assert not is_taken(bounded.issue("127.0.0.1", extension), bounded)
    assert not is_taken(ours.issue("127.0.0.1", "subjectAltName=DNS:other.test"))


def test_an_ipv6_address_is_held_to_its_certificate(server, slapd, tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    authority = Authority(tmp_path / "authority")
    wrong = slapd(authority.issue("ldap", "subjectAltName=IP:127.0.0.1"), "[::1]")
    assert "TLS" in verdict(server, ldap_url=wrong.url, ldap_tls_ca_cert=authority.pem)
    right = slapd(authority.issue("ldap", "subjectAltName=IP:::1"), "[::1]")
    server.root(f"PATCH {server.provider}", ldap_url=right.url)
    assert authenticate(server, "ann").ok


@pytest.mark.parametrize(
    ("lists", "admitted"),
    [
        ({"required_groups": ["others"]}, {"required_groups": ["STAFF"]}),
        ({"allowed_domains": ["other.example"]}, {"allowed_domains": ["example.org"]}),
    ],
)
def test_someone_outside_the_lists_is_suspended_until_they_are_back(server, slapd, lists, admitted):
    server.root(f"PATCH {server.provider}", ldap_url=slapd().url)
    ann = Holder(server, authenticate(server, "ann"))
    check(server, extra_settings=lists)
    assert ann.gets_in() == [False, False]
    check(server, extra_settings=admitted)
    assert ann.gets_in() == [True, True]
    # The right password alone does not end the suspension.
    check(server, extra_settings=lists)
    assert authenticate(server, "ann").status_code == 401
    assert ann.gets_in() == [False, False]


def test_leaving_a_nested_required_group_suspends(server, slapd):
    directory = slapd("access to * by * write\nallow update_anon")
    server.root(f"PATCH {server.provider}", ldap_url=directory.url, extra_settings={"required_groups": ["staff"]})
    ann = Holder(server, authenticate(server, "ann"))
    for member, gets_in in [(f"uid=bob,{BASE}", False), (f"cn=team,{BASE}", True)]:
        change = f"dn: cn=staff,{BASE}\nchangetype: modify\nreplace: member\nmember: {member}\n"
        subprocess.run(["ldapmodify", "-x", "-H", directory.url], input=change, text=True, check=True)
        check(server)
        assert ann.gets_in() == [gets_in] * 2


def test_only_an_admitted_entry_can_be_linked(server, slapd):
    server.root(f"PATCH {server.provider}", ldap_url=slapd().url, extra_settings={"required_groups": ["staff"]})
    link = {"provider_slug": "acme", "password": PASSWORD, "current_password": PASSWORD}
    assert "none of the groups" in server.root.send("POST /auth/sso/ldap/link", username="bob", **link).text
    assert server.root("GET /auth/sso/identities") == []
    server.root("POST /auth/sso/ldap/link", username="ann", **link)


def test_a_wrong_filter_suspends_all_but_the_last_super_admin_and_an_outage_nobody(server, slapd):
    directory = slapd()
    server.root(f"PATCH {server.provider}", ldap_url=directory.url)
    ann = Holder(server, authenticate(server, "ann"))
    link = {"provider_slug": "acme", "username": "bob", "password": PASSWORD, "current_password": PASSWORD}
    server.root("POST /auth/sso/ldap/link", **link)

    check(server, ldap_user_search_filter="(&(uid={username})(sn=nobody))")
    assert ann.gets_in() == [False, False]
    assert server.root.send("GET /auth/me").ok and "the last super_admin is not suspended" in server.log
    # This filter does not find her by her address, so she is looked up by her id.
    check(server, ldap_user_search_filter="(uid={username})")
    assert ann.gets_in() == [True, True]
    check(server, ldap_base_dn=f"ou=typo,{BASE}")
    assert ann.gets_in() == [True, True]
    directory.stop()
    check(server, ldap_base_dn=BASE)
    assert ann.gets_in() == [True, True]
