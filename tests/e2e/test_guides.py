"""The first three guides, followed to the letter with a real browser, real proxies and a real authority."""

import ast
import json
import re
from pathlib import Path
from urllib.parse import urlsplit

import acme_servers
import certificates
import pytest
from guides import DOCS, Guide, shows, steps
from harness import PASSWORD, Process, eventually, sign_in
from playwright.sync_api import expect
from recipes import DOMAIN

GREETING = """() => new Promise((resolve, reject) => {
    const socket = new WebSocket(`wss://${location.host}/socket`);
    socket.onmessage = (message) => resolve(message.data);
    socket.onerror = reject;
})"""


def create_account(page, link):
    page.goto(link)
    page.get_by_label("Username").fill("alice")
    page.get_by_label("Password", exact=True).fill(PASSWORD)
    page.get_by_label("Repeat the password").fill(PASSWORD)
    page.get_by_role("button", name="Create account").click()
    page.wait_for_url(lambda url: "/setup" not in url)


def accept_invitation(page, link):
    page.context.clear_cookies()
    page.goto(link)
    page.get_by_label("New password", exact=True).fill(PASSWORD)
    page.get_by_label("Repeat").fill(PASSWORD)
    page.get_by_role("button", name="Set password").click()
    expect(page.get_by_role("heading")).to_have_text("Sign in")


def open_as(page, name, url):
    page.goto(url)
    sign_in(page, name)
    page.wait_for_url(url)


def seen_headers(page, url):
    """The app's answer comes after the hand-over from the sign-in host, which is a page of its own."""
    page.goto(url)
    return json.loads(page.locator("pre").inner_text())["headers"]


def caller(page, url):
    return seen_headers(page, url)["remote-user"]


def stand_in_for_apps(guide, echo):
    guide.ports |= dict.fromkeys((3000, 3001, 3002), urlsplit(echo).port)


def test_every_step_of_every_guide_is_in_a_test():
    covered = set()
    for file in Path(__file__).parent.glob("test_*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Guide":
                page, _, *sections = (getattr(argument, "value", None) for argument in node.args)
                covered |= {(page, section) for section in sections} or {(page, "*")}

    pages = [str(path.relative_to(DOCS)) for path in [*DOCS.glob("guides/*.md"), *DOCS.glob("troubleshooting.md")]]
    wanted = {(page, step.section) for page in pages if (page, "*") not in covered for step in steps(page)}
    assert pages and wanted - covered == set()


def test_the_runner_notices_a_skipped_step_and_other_output(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```sh\necho one\n```\n```text\ntwo\n```\n1. Then:\n   ```sh\n   false\n   true\n   ```\n```sh\nls\n```\n"
    )
    with pytest.raises(AssertionError, match="never run:\nls"), Guide(page, tmp_path) as guide:
        with pytest.raises(AssertionError, match="the page promises"):
            guide.run("echo")
        with pytest.raises(AssertionError, match="ended with 1"):
            guide.run("false")
    assert shows("a  b c", "a b…") and not shows("a\nc", "a…c")


def test_your_first_app(tmp_path, page):
    with Guide("guides/first-app.md", tmp_path) as guide:
        app = page.get_by_role("heading", name="My private page")
        guide.start("http.server", 3000)
        server = guide.start("doorward serve", 8000)
        create_account(page, server.setup_link)
        expect(app).to_be_visible()
        page.goto(guide.here("http://localhost:8000/_doorward/"))
        expect(page.get_by_role("link", name="Admin")).to_be_visible()

        page.context.clear_cookies()
        page.goto(guide.here("http://localhost:8000"))
        expect(page.get_by_role("heading")).to_have_text("Sign in")
        guide.run("curl")

        server.stop()
        guide.start("--listen", 8000)
        address = guide.here("http://nas.lan:8000")
        open_as(page, "alice", f"{address}/")
        expect(app).to_be_visible()

        path = re.search(r"/_doorward/reset\S+", guide.run("user invite"))[0]
        accept_invitation(page, address + path)
        open_as(page, "bob", f"{address}/")
        expect(app).to_be_visible()


def test_several_apps_with_certificates_from_an_authority(tmp_path, page, own, tls, echo, monkeypatch):
    monkeypatch.setattr(acme_servers, "ZONE", DOMAIN)
    with Guide(
        "guides/several-apps.md",
        tmp_path,
        "2. Write the settings",
        "3. Start Doorward",
        "4. Create your account",
        "5. Add another app",
        "6. Choose who may open what",
    ) as guide:
        stand_in_for_apps(guide, echo)
        knot = own(acme_servers.Knot(tmp_path))
        pebble = own(acme_servers.Pebble(tmp_path, tls, knot, guide.port(80), guide.port(443)))
        root = pebble.root
        guide.env |= {"DOORWARD_ACME_DIRECTORY": pebble.directory, "DOORWARD_ACME_CA": str(tls.ca)}
        guide.env |= {"CURL_CA_BUNDLE": str(root)}

        def once_certified(name):
            eventually(lambda: acme_servers.served(guide.port(443), f"{name}.{DOMAIN}", root))
            return guide.here(f"https://{name}.example.com/")

        guide.write("[acme]")
        guide.run("doorward check")
        server = guide.start("doorward serve", 443)
        _, wiki, photos = map(once_certified, ("auth", "wiki", "photos"))
        create_account(page, server.setup_link)
        expect(page.get_by_role("link", name="photos")).to_be_visible()
        assert [caller(page, wiki), caller(page, photos)] == ["alice", "alice"]
        assert page.goto(guide.here("http://wiki.example.com/")).url == wiki
        guide.run("curl")

        guide.run("app add notes")
        assert caller(page, once_certified("notes")) == "alice"

        link = re.search(r"https\S+token=\w+", guide.run("group add"))[0]
        guide.run("explain")
        assert caller(page, photos) == "alice"
        accept_invitation(page, link)
        open_as(page, "bob", photos)
        assert caller(page, photos) == "bob"
        guide.shell("doorward group remove-member family bob")
        assert [page.goto(photos).status, page.goto(wiki).status] == [403, 200]


def test_several_apps_without_a_domain(tmp_path, page, echo):
    with Guide("guides/several-apps.md", tmp_path, "Without a domain") as guide:
        stand_in_for_apps(guide, echo)
        guide.write("local_ca")
        server = guide.start("doorward serve", 443)
        assert page.goto(guide.here("http://auth.lan/_doorward/ca")).ok
        fingerprint = re.search(r"Fingerprint=(\S+)", guide.run("openssl"))[1]
        assert fingerprint in server.log

        create_account(page, server.setup_link)
        for url in (guide.here("https://wiki.lan/"), guide.here("https://photos.lan/")):
            assert caller(page, url) == "alice"
            assert "HTTP/2 401" in guide.shell(f"curl --include --cacert ca.pem {url}")


def start_site(proxy, site, port, tls):
    """The proxy that the reader has: it listens on `port` with a certificate, and includes the file `site`."""
    folder = site.parent / proxy
    folder.mkdir(exist_ok=True)
    main = folder / "main.yml"
    if proxy == "nginx":
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = "".join(f"{kind}_temp_path {folder};" for kind in kinds)
        http = f"http {{ access_log off; {temporary} include {site}; }}"
        main.write_text(f"daemon off; master_process off; pid {folder}/pid; events {{}} {http}")
        command = ["nginx", "-e", "stderr", "-c", main]
    elif proxy == "caddy":
        options = f"admin off\nauto_https disable_redirects\ndefault_bind 127.0.0.1\nhttps_port {port}\n"
        options += "local_certs\nskip_install_trust\n"
        main.write_text(f"{{\n{options}}}\nimport {site}\n*.{DOMAIN} {{\ntls {tls.certificate} {tls.key}\n}}\n")
        command = ["caddy", "run", "--adapter", "caddyfile", "--config", main]
    else:
        certificate = f"tls:\n  certificates:\n    - certFile: {tls.certificate}\n      keyFile: {tls.key}\n"
        main.write_text(site.read_text() + certificate)
        command = ["traefik", f"--entrypoints.websecure.address=127.0.0.1:{port}", f"--providers.file.filename={main}"]
        command += ["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"]
    return Process(command, port, folder, dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(folder)))


@pytest.mark.parametrize("proxy", ["nginx", "caddy", "traefik"])
def test_behind_the_proxy_you_have(proxy, tmp_path, page, own, echo):
    tls = certificates.make(tmp_path / "tls", f"*.{DOMAIN}")
    with Guide("guides/behind-your-proxy.md", tmp_path, env={"CURL_CA_BUNDLE": str(tls.ca)}) as guide:
        stand_in_for_apps(guide, echo)
        port = guide.port(443)
        guide.replace |= {"listen 443": f"listen 127.0.0.1:{port}"}
        guide.replace |= {"/etc/ssl/fullchain.pem": tls.certificate, "/etc/ssl/key.pem": tls.key}
        guide.write("trusted_proxies")
        server = guide.start("doorward serve", 8000)
        sites = {"nginx": guide.write("server {"), "caddy": guide.write("Caddyfile"), "traefik": guide.write("routers")}

        def reload():
            started = own(start_site(proxy, sites[proxy], port, tls))
            probe = guide.here("curl --fail https://auth.example.com/_doorward/healthz && echo Ready")
            eventually(lambda: "Ready" in guide.shell(probe))
            return started

        running = reload()
        wiki = guide.here("https://wiki.example.com/")
        create_account(page, server.setup_link)
        assert caller(page, wiki) == "alice"
        assert page.evaluate(GREETING) == "alice"

        page.context.clear_cookies()
        open_as(page, "alice", f"{wiki}page?x=1")
        guide.run("curl")

        guide.run("app add photos")
        running.stop()
        separator = {"nginx": " ", "caddy": ", ", "traefik": "`) || Host(`"}[proxy]
        both = f"wiki.{DOMAIN}{separator}photos.{DOMAIN}"
        sites[proxy].write_text(sites[proxy].read_text().replace(f"wiki.{DOMAIN}", both))
        reload()
        assert caller(page, guide.here("https://photos.example.com/")) == "alice"

        # The proxy is trusted, so it must not pass on what a visitor says in its place.
        page.set_extra_http_headers({"X-Forwarded-For": "198.51.100.1", "X-Forwarded-Host": "claimed.test"})
        seen = str(seen_headers(page, wiki))
        assert "198.51.100.1" not in seen and "claimed.test" not in seen
