"""Plain HTTP beside HTTPS, and what admins are told of certificates."""

import re
import subprocess
from http.client import HTTPConnection

import certificates
import pytest
from acme_servers import AcmeDoorward
from cryptography import x509
from harness import BINARY, command, eventually, free_port, http, require_own_authority
from keyboard import Visitor
from test_acme_renewal import restart

OPEN = "rule = [{ path = '/*', allow = 'anyone' }]\n"


def plain(port, host, target="/", method="GET"):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, target, headers={"Host": host})
    reply = connection.getresponse()
    reply.text = reply.read().decode()
    connection.close()
    return reply


def files(tls):
    return f"[tls]\ncertificate = '{tls.certificate}'\nkey = '{tls.key}'\n"


def test_plain_http_leads_to_https_for_our_own_hosts_only(own, tmp_path, echo):
    port, own_port = free_port(), free_port()
    config = f"public_url = 'https://auth.lan'\n[tls]\nlocal_ca = true\nredirect_from = '127.0.0.1:{port}'\n"
    places = ["host = 'wiki.lan'", "host = '*.dev.lan:8443'", f"host = 'git.lan'\nlisten = '127.0.0.1:{own_port}'"]
    for number, place in enumerate(places):
        config += f"[[app]]\nname = 'app{number}'\nupstream = '{echo}'\n{place}\n{OPEN}"
    server = own(AcmeDoorward(tmp_path / "doorward", config=config))

    for host, target, location in [
        ("auth.lan", "/_doorward/login?next=%2Fa&b", "https://auth.lan"),
        (f"WIKI.lan.:{port}", "//example.com/a", "https://wiki.lan"),
        ("wiki.lan", "/_doorward/verify/nginx", "https://wiki.lan"),
        ("wiki.lan", "/.well-known/acme-challenge/of-the-app", "https://wiki.lan"),
        ("a.dev.lan", "/", "https://a.dev.lan:8443"),
        ("git.lan", "/", f"https://git.lan:{own_port}"),
    ]:
        reply = plain(port, host, target, "POST")
        assert (reply.status, reply.headers["location"]) == (308, location + target)
    for host, status in {"example.com": 421, "other.lan": 421, "a.b.dev.lan": 421, "wiki.lan@example.com": 400}.items():
        reply = plain(port, host)
        assert (reply.status, reply.headers["location"]) == (status, None)

    assert "BEGIN CERTIFICATE" in plain(port, "192.168.1.5", "/_doorward/ca.pem").text
    page = plain(port, "wiki.lan", "/_doorward/ca").text
    assert plain(port, "wiki.lan", re.search(r'/_doorward/assets/[^"]*css[^"]*', page)[0]).status == 200
    assert plain(port, "wiki.lan", "/_doorward/assets/../login").status == 404

    misdirected = plain(server.port, "wiki.lan")
    assert misdirected.status == 400 and "https://" in misdirected.text
    assert f"http://127.0.0.1:{port}" in server.log


@pytest.mark.parametrize("hsts", ["true", "false"])
def test_an_app_without_a_host_and_hsts(serve, tmp_path, echo, hsts):
    port = free_port()
    tls = certificates.make(tmp_path, "www.example.org")
    config = f"{files(tls)}hsts = {hsts}\nredirect_from = '127.0.0.1:{port}'\n"
    server = serve(config=f"{config}[[app]]\nname = 'app'\nupstream = '{echo}'\n{OPEN}", ca=tls.ca)
    for host in ["127.0.0.1", "localhost", "nas.lan", "www.example.org"]:
        reply = plain(port, host)
        assert reply.headers["location"] == f"https://{host}:{server.port}/"
        assert "strict-transport-security" not in reply.headers
    assert plain(port, "stranger.example.org").status == 421
    for path in ["/", "/_doorward/healthz"]:
        policy = http().get(server.url + path, verify=server.ca).headers.get("strict-transport-security")
        assert policy == ("max-age=31536000" if hsts == "true" else None)


def test_admins_learn_that_orders_fail(own, tmp_path, echo, mailbox, page):
    """Nothing listens at the directory. Each restart skips the wait after the last failure."""
    folder, port, metrics = tmp_path / "doorward", free_port(), free_port()
    config = f"metrics_listen = '127.0.0.1:{metrics}'\npublic_url = 'https://auth.lan:{port}'\n"
    config += "[tls]\nlocal_ca = true\n"
    config += f"[acme]\naccept_terms = true\ndirectory = 'https://127.0.0.1:{free_port()}/directory'\n"
    config += f"{mailbox.settings}[[app]]\nname = 'wiki'\nhost = 'wiki.example.com'\nupstream = '{echo}'\n"
    folder.mkdir()
    (folder / "doorward.toml").write_text(config)
    assert "wiki.example.com: ACME, no certificate yet" in command(folder, "check", "--config", "doorward.toml").stdout

    server = own(AcmeDoorward(folder, config=config, port=port)).add("alice")
    for count in range(1, 5):
        assert mailbox == []
        if count > 1:
            restart(server, hours_ahead=count)
        series = f'doorward_certificate_failures{{name="wiki.example.com"}} {count}\n'
        eventually(lambda series=series: series in plain(metrics, "localhost", "/metrics").text)
    [mail] = eventually(lambda: mailbox)
    assert mail["to"] == "alice@example.com" and "wiki.example.com" in mail.get_content()
    assert "warning: wiki.example.com" in server.run("check").stdout

    restart(server, hours_ahead=12)
    eventually(lambda: server.log.count("cannot get a certificate") == 5)
    alice = Visitor(page, f"https://auth.lan:{port}").sign_in("alice")
    alice.open("/admin").sees("A certificate needs attention").audit("certificate-warning")
    alice.press("Certificates", within="main").sees("5 orders in a row have failed").sees("127.0.0.1")
    alice.sees("local authority").audit("certificates")
    alice.press("Try now for wiki.example.com").sees("Doorward is trying again")
    eventually(lambda: server.log.count("cannot get a certificate") == 6)
    assert len(mailbox) == 1


def test_the_end_of_a_certificate_is_a_metric(serve, tls):
    port = free_port()
    serve(config=f"metrics_listen = '127.0.0.1:{port}'\npublic_url = 'https://localhost'\n{files(tls)}", ca=tls.ca)
    end = int(x509.load_pem_x509_certificate(tls.certificate.read_bytes()).not_valid_after_utc.timestamp())
    text = http().get(f"https://127.0.0.1:{port}/metrics", verify=str(tls.ca)).text
    assert f'doorward_certificate_expiry_seconds{{name="localhost"}} {end}\n' in text
    assert 'doorward_certificate_ok{name="localhost",source="file"} 1\n' in text
    assert text.count("# EOF") == 1 and text.endswith("# EOF\n")


def test_the_root_is_offered_at_any_host_and_its_end_is_shown(own, tmp_path, echo):
    port, metrics = free_port(), free_port()
    config = f"metrics_listen = '127.0.0.1:{metrics}'\npublic_url = 'https://auth.lan:{port}'\n[tls]\nlocal_ca = true\n"
    config += f"[[app]]\nname = 'wiki'\nhost = 'wiki.example.com'\nupstream = '{echo}'\n"
    server = own(AcmeDoorward(tmp_path / "doorward", config=config, port=port))
    assert f"https://auth.lan:{port}/_doorward/ca\n" in server.log

    def curl(path, *flags):
        call = ["curl", "-ksS", "--http2", "--noproxy", "*", *flags, f"https://127.0.0.1:{port}/_doorward/{path}"]
        return subprocess.check_output(call)

    end = x509.load_pem_x509_certificate(curl("ca.pem")).not_valid_after_utc
    assert curl("ca", "-I").startswith(b"HTTP/2 200")
    assert curl("login", "-I").startswith(b"HTTP/2 421")
    assert re.search(rf"auth.lan: .*root's end on .*{end.year}", server.run("check").stdout)
    text = plain(metrics, "localhost", "/metrics").text
    assert f'doorward_certificate_expiry_seconds{{name="auth.lan"}} {int(end.timestamp())}\n' in text
    assert 'doorward_certificate_ok{name="auth.lan",source="local_ca"} 1\n' in text
    assert 'doorward_certificate_ok{name="wiki.example.com",source="none"} 0\n' in text

    for _ in range(2):
        with pytest.raises(subprocess.CalledProcessError):
            curl("healthz", "--resolve", f"other.lan:{port}:127.0.0.1", f"https://other.lan:{port}/", "--fail-early")
    assert server.log.count("refused a handshake for other.lan") == 1


def test_the_harness_wants_a_directory_for_acme(tmp_path):
    """Only the guard is called, so that a fault in it starts no server."""
    (tmp_path / "acme.toml").write_text("[acme]\naccept_terms = true\n")
    for flags, env in [
        (["--config", "acme.toml"], {}),
        ([], {"DOORWARD_CONFIG": "acme.toml"}),
        ([], {"DOORWARD_ACME_ACCEPT_TERMS": "true"}),
    ]:
        serve = [BINARY, "serve", *flags]
        with pytest.raises(AssertionError, match="its own directory"):
            require_own_authority(serve, tmp_path, env)
        require_own_authority(serve, tmp_path, env | {"DOORWARD_ACME_DIRECTORY": "https://127.0.0.1:1/"})
