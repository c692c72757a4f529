"""Outside services with the self-signed certificates that people make with openssl."""

import ssl
import subprocess
import threading
from http.server import ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from harness import Echo, Process, eventually, free_port, http

KEY = "-nodes -keyout key.pem -subj /CN=elsewhere"
RECIPES = {
    "an authority": [f"req -x509 -newkey rsa:2048 {KEY} -out certificate.pem"],
    "version 1, expired": [
        f"req -newkey ec -pkeyopt ec_paramgen_curve:P-384 {KEY} -out request.pem",
        "x509 -req -in request.pem -signkey key.pem -days 0 -out certificate.pem",
    ],
}


def self_signed(folder, kind):
    for step in RECIPES[kind]:
        subprocess.run(["openssl", *step.split()], cwd=folder, check=True, capture_output=True)
    certificate = folder / "certificate.pem"
    return SimpleNamespace(ca=certificate, certificate=certificate, key=folder / "key.pem")


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """Replaces the authority's certificate in the servers of conftest.py."""
    return self_signed(tmp_path_factory.mktemp("self-signed"), "an authority")


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("kind", RECIPES)
def test_an_app_is_trusted_by_its_own_certificate_and_by_no_other(serve, tmp_path, tls, kind, version):
    own = self_signed(tmp_path, kind)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(own.certificate, own.key)
    context.maximum_version = version
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as app:
        app.socket = context.wrap_socket(app.socket, server_side=True)
        threading.Thread(target=app.serve_forever, args=[0.05], daemon=True).start()
        config = ""
        for name, trusted in {"own": own.ca, "other": tls.ca}.items():
            config += f"[[app]]\nname = '{name}'\nhost = '{name}.test'\nupstream_ca = '{trusted}'\n"
            config += f"upstream = 'https://127.0.0.1:{app.server_port}'\n"
            config += "rule = [{ path = '/*', allow = 'anyone' }]\n"
        server = serve(config=config)
        statuses = [http().get(server.url, headers={"Host": host}).status_code for host in ("own.test", "other.test")]
        app.shutdown()
    assert statuses == [200, 502]
    assert "set upstream_ca" in server.log


@pytest.mark.parametrize("mailbox", ["starttls", "tls"], indirect=True)
def test_mail_goes_to_a_server_with_the_configured_certificate(serve, mailbox):
    server = serve(config=f"{mailbox.settings}link_base = 'http://nas.lan'").add("alice")
    server.api()("POST /auth/password/reset-request", email="alice@example.com")
    [mail] = eventually(lambda: mailbox)
    assert mail["to"] == "alice@example.com"


def test_no_mail_goes_to_a_server_that_cannot_start_tls(serve, mailbox, tls):
    server = serve(config=f"{mailbox.settings}ca = '{tls.ca}'\nlink_base = 'http://nas.lan'").add("alice")
    server.api()("POST /auth/password/reset-request", email="alice@example.com")
    eventually(lambda: "the server refused STARTTLS" in server.log)
    assert mailbox == []


def test_sign_ins_are_counted_in_a_redis_with_the_configured_certificate(serve, own, tls, tmp_path):
    port = free_port()
    redis = ["redis-server", "--bind", "127.0.0.1", "--port", "0", "--save", "", "--requirepass", "secret"]
    redis += ["--tls-port", port, "--tls-cert-file", tls.certificate, "--tls-key-file", tls.key]
    own(Process([*redis, "--tls-auth-clients", "no"], port, tmp_path))
    server = serve(config=f"redis_url = 'rediss://:secret@127.0.0.1:{port}/2'\nredis_ca = '{tls.ca}'").add("alice")
    assert server.api().send("POST /auth/login", login="alice", password="wrong").status_code == 401
    client = ["redis-cli", "--tls", "--insecure", "-h", "127.0.0.1", "-p", str(port), "-a", "secret", "-n", "2"]
    assert int(subprocess.run([*client, "dbsize"], check=True, capture_output=True).stdout) > 0
