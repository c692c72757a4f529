"""Brings about each symptom of docs/troubleshooting.md, and cures it as the page says."""

import re

import pytest
from guides import DOCS, Guide
from harness import NO_LIMIT, PASSWORD, Doorward, Process, command, free_port, http, sign_in, totp
from playwright.sync_api import expect
from test_proxies import start_proxy
from test_proxy_sites import nginx_site

PAGE = " ".join((DOCS / "troubleshooting.md").read_text().split())
TRUSTING = 'trusted_proxies = ["127.0.0.1"]\n'
SIGNED_IN = '"remote-user": "alice"'


def quoted(message):
    """A message by which the page's reader is to know the symptom."""
    assert f'"{message}"' in PAGE
    return message


class Wiki:
    """Doorward in the reader's folder, with a stored app, the admin alice and a key of hers."""

    def __init__(self, guide, own, upstream, host="wiki.example.test"):
        config = f"listen = '127.0.0.1:{guide.port(8000)}'\npublic_url = 'http://localhost:{guide.port(8000)}'\n"
        self.server = own(Doorward(guide.folder, config=config + NO_LIMIT, port=guide.port(8000))).add("alice")
        self.server.run("app", "add", "wiki", "--upstream", upstream, "--host", host)
        self.key = self.server.run("key", "add", "alice", "--name", "test", "--read", "wiki").stdout.strip()

    def ask(self, method="GET", password=None):
        headers = {"Host": f"wiki.example.test:{self.server.port}"}
        return http().request(method, self.server.url, headers=headers, auth=("alice", password or self.key))


def test_the_doctor_names_an_app_that_is_down(tmp_path, own):
    with Guide("troubleshooting.md", tmp_path, "Start with the doctor") as guide:
        upstream = f"127.0.0.1:{free_port()}"
        config = f"listen = '127.0.0.1:{guide.port(8000)}'\nupstream = 'http://{upstream}'\n"
        own(Doorward(guide.folder, config=config, port=guide.port(8000))).add("alice")
        assert re.search(rf"^problem .*{upstream}", guide.run("doctor", status=1), re.M)


@pytest.fixture
def behind_nginx(serve, own, echo, tmp_path):
    """Starts nginx with the lines of docs/proxies.md, one of which may be made wrong."""
    server = serve(config=f"{TRUSTING}[[app]]\nname = 'wiki'\nupstream = '{echo}'\n").add("alice")

    def start(right="", wrong=""):
        port = free_port()
        folder = tmp_path / f"nginx-{port}"
        folder.mkdir()
        site = nginx_site(port, echo).replace(right, wrong).replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")
        own(start_proxy("nginx", site, port, folder))
        return f"http://wiki.test:{port}/"

    return start


def test_a_sign_in_loop(behind_nginx, page):
    body = page.locator("body")
    page.goto(behind_nginx("location ^~ /_doorward/", "location /unused/"))
    expect(body).to_contain_text(quoted("The proxy must pass /_doorward/ on to Doorward"))

    for fault in [("X-Forwarded-Proto $scheme", "X-Forwarded-Proto https"), ("proxy_set_header Host $http_host;", "")]:
        page.goto(behind_nginx(*fault))
        sign_in(page, "alice")
        expect(body).to_contain_text(quoted("It was sent from another origin"))

    cured = behind_nginx()
    page.goto(cured)
    page.context.clear_cookies()
    sign_in(page, "alice")
    expect(body).to_contain_text(quoted("The browser did not send the cookie"))

    page.goto(cured)
    sign_in(page, "alice")
    expect(body).to_contain_text(SIGNED_IN)

    # Cookies ignore the port, so the browser is signed in at this proxy too.
    without_cookie = behind_nginx("internal;", 'internal; proxy_set_header Cookie "";')
    page.goto(without_cookie)
    expect(body).to_contain_text(quoted("Sign-in is going in circles"))


def test_a_proxy_that_is_not_trusted(serve, echo):
    def is_named(config):
        server = serve("--upstream", echo, config=config, env=admin)
        form = http().get(f"{server.url}/_doorward/login", headers={"X-Forwarded-Proto": "https"})
        server.stop()
        return quoted("it is not in Doorward's trusted_proxies") in form.text.replace("&#39;", "'")

    admin = {"DOORWARD_INITIAL_ADMIN_USERNAME": "alice", "DOORWARD_INITIAL_ADMIN_PASSWORD": PASSWORD}
    assert is_named("")
    assert not is_named(TRUSTING)


def test_502(tmp_path, own):
    with Guide("troubleshooting.md", tmp_path, "502: The app is not answering") as guide:
        port = guide.port(3000)
        wiki = Wiki(guide, own, f"http://127.0.0.1:{port}")
        assert wiki.ask().status_code == 502
        assert f"no answer from http://127.0.0.1:{port}" in wiki.server.log
        guide.run("curl", status=7)
        own(Process(["python", "-m", "http.server", "--bind", "127.0.0.1", port], port, guide.aside))
        assert wiki.ask().ok


def test_421(tmp_path, own, echo):
    with Guide("troubleshooting.md", tmp_path, "421: Unknown host") as guide:
        wiki = Wiki(guide, own, echo, host="wikki.example.test")
        refusal = wiki.ask()
        assert refusal.status_code == 421 and quoted("No app is set up for the host") in refusal.text
        assert "wikki.example.test" in guide.run("app list")
        guide.run("app change")
        assert SIGNED_IN in wiki.ask().text


def test_invalid_host(tmp_path, own):
    port = free_port()
    check = 'if ($host != 127.0.0.1) { return 400 "Invalid Host header"; } return 200;'
    own(start_proxy("nginx", f"server {{ listen 127.0.0.1:{port}; {check} }}", port, tmp_path))
    with Guide("troubleshooting.md", tmp_path, "Invalid host") as guide:
        wiki = Wiki(guide, own, f"http://127.0.0.1:{port}")
        assert wiki.ask().text == quoted("Invalid Host header")
        guide.run("preserve_host")
        assert wiki.ask().ok


def test_a_lost_admin(tmp_path, own):
    new = "Another-horse-10"
    with Guide("troubleshooting.md", tmp_path, "A lost admin") as guide:
        # The test has no terminal at which to type a password.
        guide.replace |= {words: f"{words} --password-stdin" for words in ("passwd alice", "add rescue")}
        server = own(Doorward(guide.folder, config=NO_LIMIT)).add("alice")
        alice = server.api("alice")
        secret = alice("POST /auth/mfa/setup", password=PASSWORD)["secret"]
        alice("POST /auth/mfa/enable", code=totp(secret))

        def attempt(name):
            return server.api().send("POST /auth/login", login=name, password=new)

        assert [attempt("alice").status_code for _ in range(6)][-1] == 423
        guide.run("passwd", stdin=f"{new}\n")
        assert attempt("alice").json()["mfa_token"]
        guide.run("reset-mfa")
        assert attempt("alice").json()["access_token"]
        guide.run("add rescue", stdin=f"{new}\n")
        assert attempt("rescue").json()["access_token"]


def test_403_and_401(tmp_path, own, echo):
    with Guide("troubleshooting.md", tmp_path, "403: Someone is refused") as guide:
        wiki = Wiki(guide, own, echo)
        wiki.server.run("access", "set", "wiki", "none", "--everyone")
        assert wiki.ask().status_code == 403
        assert "setting for everyone" in guide.run("explain", status=None)
        guide.run("access set")
        assert SIGNED_IN in wiki.ask().text
        assert quoted("This key's scopes do not allow that") in wiki.ask("POST").text
        assert quoted("Your account's password does not work here") in wiki.ask(password=PASSWORD).text


def test_a_redirect_uri_that_differs(tmp_path, own, echo):
    with Guide("troubleshooting.md", tmp_path, "This sign-in cannot go on") as guide:
        server = Wiki(guide, own, echo).server
        server.run("client", "add", "notes", "--redirect-uri", f"{echo}/oidc/")

        def authorize(uri):
            query = {"client_id": "notes", "response_type": "code", "scope": "openid", "redirect_uri": uri}
            return http().get(f"http://localhost:{server.port}/_doorward/oauth/authorize", params=query)

        assert "This sign-in cannot go on" in authorize(f"{echo}/oidc").text
        registered = re.search(r"http://127\S+", guide.run("client list"))[0]
        assert "/_doorward/login" in authorize(registered).url


def test_doorward_does_not_start(tmp_path, own):
    with Guide("troubleshooting.md", tmp_path, "Doorward does not start") as guide:
        server = own(Doorward(guide.folder, config=""))
        second = command(guide.folder, "serve", "--listen", f"127.0.0.1:{server.port}", check=False)
        assert quoted("Address already in use") in second.stderr
        server.stop()

        key = guide.folder / "doorward-data/secret.key"
        copy = key.rename(tmp_path / "copy")
        assert quoted("the secret key is missing") in guide.run("check", status=1)
        copy.rename(key)

        settings = guide.folder / "doorward.toml"
        settings.write_text('titel = "Home"')
        assert quoted("unknown key") in server.run("check", check=False).stderr
        settings.write_text('title = "Home"')
        server.start()
