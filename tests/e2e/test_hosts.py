"""Wildcard hosts and international host names."""

import socket
import ssl

import certificates
import pytest
from harness import PASSWORD, command, free_port, http, sign_in
from keyboard import Visitor


def app(name, host, upstream, more=""):
    return f"[[app]]\nname = '{name}'\nhost = '{host}'\nupstream = '{upstream}'\n{more}\n"


def status(server, host, **headers):
    return http().get(server.url, headers={"Host": host} | headers).status_code


def test_each_label_is_approved_once_and_has_a_session_of_its_own(serve, echo, page):
    port = free_port()
    apps = app("previews", "*.home.test", echo) + app("wiki", "wiki.home.test", echo)
    server = serve(port=port, config=f"public_url = 'http://auth.home.test:{port}'\n{apps}").add("alice")
    a, b = f"a.home.test:{port}", f"b.home.test:{port}"
    alice = Visitor(page, f"http://auth.home.test:{port}").open(f"http://{a}/x?y=1")
    alice.type(Username="alice", Password=PASSWORD).press("Sign in").sees(f"Continue to {a}?")
    assert "doorward_session" not in [cookie["name"] for cookie in page.context.cookies(f"http://{a}")]
    assert (
        http()
        .post(server.url + page.url.split(str(port), 1)[1], headers={"Host": f"auth.home.test:{port}"})
        .status_code
        == 403
    )
    page.get_by_role("button", name="Continue").dblclick()
    alice.sees('"target": "/x?y=1"')

    (cookie,) = (it["value"] for it in page.context.cookies(f"http://{a}") if it["name"] == "doorward_session")
    hosts = [a, a.upper(), b, "wiki.home.test", "home.test", f"x.{a}"]
    statuses = [status(server, host, Cookie=f"doorward_session={cookie}") for host in hosts]
    assert statuses == [200, 200, 401, 401, 421, 421]

    alice.open(f"http://wiki.home.test:{port}/").sees('"remote-user": "alice"')
    alice.open(f"http://{b}/").sees(f"Continue to {b}?").press("Cancel").sees(f"NAME.home.test:{port}")
    assert [link.get_attribute("href") for link in page.get_by_role("link", name="previews").all()] == [f"http://{a}/"]

    page.context.clear_cookies()
    page.goto(f"http://{a}/")
    sign_in(page, "alice")
    alice.sees('"remote-user": "alice"')
    alice.open("/account/sessions").press("Sign out everywhere").press("Sign out everywhere")
    page.goto(f"http://{a}/")
    sign_in(page, "alice")
    alice.sees(f"Continue to {a}?")


def test_without_a_sign_in_host_tokens_hold_at_their_own_label_also_behind_a_proxy(serve, echo, postgres):
    config = f"database_url = '{postgres}'\ntrusted_proxies = ['127.0.0.1']\n{app('previews', '*.home.test', echo)}"
    server = serve(config=config).add("alice")
    api = server.api()
    api.headers["Host"] = "a.home.test"
    tokens = api("POST /auth/login", login="alice", password=PASSWORD)
    bearer = {"Authorization": f"Bearer {tokens['access_token']}"}
    for host, expected in [("b.home.test", 401), ("a.home.test", 200)]:
        assert status(server, host, **bearer) == expected
        asked = {"X-Original-URL": f"http://{host}/", "X-Original-Method": "GET"}
        assert http().get(f"{server.url}/_doorward/verify/nginx", headers=asked | bearer).status_code == expected
        api.headers["Host"] = host
        assert api.send("POST /auth/refresh", refresh_token=tokens["refresh_token"]).status_code == expected


def test_an_exact_host_wins_on_every_port_and_explain_agrees(serve, echo):
    opened = app("previews", "*.bücher.test", echo, "rule = [{ allow = 'anyone' }]")
    server = serve(config=opened + app("admin", "admin.bücher.test:8443", echo))
    hosts = [f"{label}.xn--bcher-kva.test{port}" for label, port in [("a", ""), ("admin", ":8443"), ("admin", "")]]
    assert [status(server, host) for host in hosts] == [200, 401, 421]
    assert "previews" in server.run("explain", "http://ä.Bücher.test/").stdout
    assert "App:     admin" in server.run("explain", "http://admin.bücher.test:8443/").stdout
    assert "No app" in server.run("explain", "http://a.b.bücher.test/", check=False).stderr


def test_a_wildcard_never_gets_the_sign_in_hosts_name_from_an_app_without_a_host(serve, echo):
    port, other = free_port(), free_port()
    opened = app("previews", "*.home.test", echo, f"listen = '127.0.0.1:{other}'\nrule = [{{ allow = 'anyone' }}]")
    main = f"[[app]]\nname = 'main'\nupstream = '{echo}'\n"
    server = serve(port=port, config=f"public_url = 'http://auth.home.test:{port}'\n{main}{opened}")
    for label, expected in [("a", 200), ("auth", 421)]:
        reply = http().get(f"http://127.0.0.1:{other}", headers={"Host": f"{label}.home.test:{other}"})
        assert reply.status_code == expected
    assert status(server, f"auth.home.test:{port}") == 401


@pytest.mark.parametrize("host,problem", [("*.Home.test:81", "overlaps"), ("a.*.test", "as in *.example.com")])
def test_check_refuses_a_wildcard_that_overlaps_or_is_no_whole_first_label(tmp_path, echo, host, problem):
    (tmp_path / "doorward.toml").write_text(app("a", "*.home.test", echo) + app("b", host, echo))
    assert problem in command(tmp_path, "check", "--config", "doorward.toml", check=False).stderr


def test_a_wildcards_certificate_serves_its_labels_only(serve, echo, tls, tmp_path):
    other = certificates.make(tmp_path / "other")
    own, wildcards = (f"tls = {{ certificate = '{it.certificate}', key = '{it.key}' }}\n" for it in (tls, other))
    apps = app("previews", "*.home.test", echo, wildcards) + app("wiki", "wiki.home.test", echo)
    server = serve(config=own + apps, ca=tls.ca)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    for name, files in [("a.home.test", other), ("wiki.home.test", tls), ("a.b.home.test", tls), ("home.test", tls)]:
        with context.wrap_socket(socket.create_connection(("127.0.0.1", server.port)), server_hostname=name) as stream:
            assert ssl.DER_cert_to_PEM_cert(stream.getpeercert(True)) == files.certificate.read_text(), name


def test_a_browser_signs_in_between_international_names(serve, echo, page):
    port = free_port()
    config = f"public_url = 'http://tür.test:{port}'\n{app('books', 'Bücher.test', echo)}"
    serve(port=port, config=config).add("alice")
    page.goto(f"http://bücher.test:{port}/")
    sign_in(page, "alice")
    Visitor(page, "").sees('"remote-user": "alice"').sees("xn--bcher-kva.test")
