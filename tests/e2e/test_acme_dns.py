"""DNS-01 through a real name server, by dynamic updates and by a command."""

import base64

import pytest
from acme_servers import TSIG_SECRET, AcmeDoorward, Knot, Pebble, served, update_script
from cryptography import x509
from harness import eventually

RECORDS = "_acme-challenge TXT theirs\n_acme-challenge.app.moved CNAME answers\n*.alias CNAME elsewhere.example.net."


@pytest.fixture
def knot(own, tmp_path):
    return own(Knot(tmp_path, RECORDS))


@pytest.fixture
def pebble(own, tmp_path, tls, knot):
    return own(Pebble(tmp_path, tls, knot))


@pytest.fixture
def start(own, tmp_path, echo, knot, pebble):
    def start(folder, provider, *hosts, **options):
        apps = "".join(
            f"[[app]]\nname = 'a{n}'\nhost = '{host}'\nupstream = '{echo}'\n" for n, host in enumerate(hosts)
        )
        acme = f"{pebble.settings}dns_resolver = '{knot.address}'\n{provider}\n"
        config = f"public_url = 'https://example.com'\n{acme}{apps}"
        return own(AcmeDoorward(tmp_path / folder, config=config, **options))

    return start


def names(server, host, pebble):
    root = pebble.root
    certificate = eventually(lambda: served(server.port, host, root), 60)
    extension = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    return extension.value.get_values_for_type(x509.DNSName)


def test_updates_prove_a_wildcard_its_apex_and_aliased_names_and_leave_the_zone_as_it_was(start, knot, pebble):
    server = start("doorward", knot.settings, "*.example.com", "app.moved.example.com", "app.alias.example.com")
    assert names(server, "anything.example.com", pebble) == ["*.example.com"]
    for host in ["example.com", "app.moved.example.com", "app.alias.example.com"]:
        assert names(server, host, pebble) == [host]
    assert served(server.port, "too.deep.example.com", pebble.root) is None

    assert pebble.order_count == 4
    assert knot.texts("_acme-challenge.example.com") == ["theirs"]
    assert knot.texts("answers.example.com") == []
    assert "can be asked" not in server.log
    assert TSIG_SECRET not in server.log


def test_a_command_adds_and_removes_the_record_without_seeing_our_secrets(start, knot, pebble, tmp_path):
    script = update_script(tmp_path, knot)
    server = start("doorward", f"dns_command = '{script}'", "*.example.com", env={"DOORWARD_SECRET_KEY": "k" * 32})
    assert names(server, "anything.example.com", pebble) == ["*.example.com"]
    assert names(server, "example.com", pebble) == ["example.com"]

    calls = [line.split() for line in (tmp_path / "calls").read_text().splitlines()]
    assert [call[:2] for call in calls] == [[verb, "_acme-challenge.example.com"] for verb in ["add", "remove"] * 2]
    assert [len(call) for call in calls] == [3] * 4
    assert calls[0][2] == calls[1][2] != calls[2][2] == calls[3][2]
    assert knot.texts("_acme-challenge.example.com") == ["theirs"]


def test_a_record_that_cannot_be_made_is_reported_with_what_to_change(start, knot, tmp_path):
    failing = tmp_path / "failing"
    failing.write_text("#!/bin/sh\necho 'The token has expired' >&2\nexit 7\n")
    failing.chmod(0o755)
    cases = {
        "Check `secret`": knot.settings.replace(TSIG_SECRET, base64.b64encode(bytes(32)).decode()),
        "Check `key_name`": knot.settings.replace("'doorward'", "'another'"),
        "is not in the zone example.net": knot.settings + "zone = 'example.net'",
        "It said: The token has expired": f"dns_command = '{failing}'",
    }
    for number, (advice, provider) in enumerate(cases.items()):
        server = start(f"case-{number}", provider, "example.com")
        eventually(lambda server=server, advice=advice: advice in server.run("check", check=False).stdout)
        server.stop()
