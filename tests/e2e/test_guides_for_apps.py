"""Follows the guides on apps with their own login, on phones and scripts, and on moving in."""

import json
import re

import certificates
import pytest
from guides import Guide
from harness import NO_LIMIT, PASSWORD, Doorward, Process, http, sign_in, totp
from playwright.sync_api import expect
from relying_parties import NODE, Library
from test_import import SECRET, hashed, htpasswd


@pytest.fixture
def tls(tmp_path):
    return certificates.make(tmp_path / "tls", "*.example.test")


def start_with_https(guide, own, tls, upstream):
    """What the guides ask their reader to have: a sign-in address, an app and an account."""
    config = guide.here('public_url = "https://auth.example.com"\n')
    config += f"{NO_LIMIT}[tls]\ncertificate = '{tls.certificate}'\nkey = '{tls.key}'\n"
    config += f"[[app]]\nname = 'wiki'\nhost = 'wiki.example.test'\nupstream = '{upstream}'\n"
    guide.env["CURL_CA_BUNDLE"] = str(tls.ca)
    return own(Doorward(guide.folder, config=config, port=guide.port(443), ca=tls.ca)).add("alice")


def start_library(guide, own, monkeypatch, tls, *arguments):
    """Node finds the guide's names as the reader's shell does."""
    with monkeypatch.context() as patch:
        for name in ("LD_PRELOAD", "NSS_WRAPPER_HOSTS"):
            patch.setenv(name, guide.env[name])
        return own(Library(*arguments, ca=tls.ca))


def test_an_app_with_its_own_login(tmp_path, own, tls, echo, page, monkeypatch):
    callback = f"{echo}/oidc"
    with Guide("guides/own-login.md", tmp_path) as guide:
        guide.replace[guide.here("https://wiki.example.com/oidc")] = callback
        start_with_https(guide, own, tls, echo).add("bob", "viewer")
        assert guide.here('"issuer":"https://auth.example.com"') in guide.run("curl")
        guide.run("group add")
        printed = dict(re.findall(r"^(.+): (\S+)$", guide.run("client add"), re.M))

        app = start_library(guide, own, monkeypatch, tls, "relying-party.js")
        app("discover", printed["Issuer"], printed["Client ID"], "ClientSecretBasic", printed["Client secret"], "oidc")
        page.goto(app("authorize", callback, "openid profile email groups"))
        sign_in(page, "alice")
        page.wait_for_url(f"{callback}?*")
        claims = app("redeem", page.url)["claims"]
        assert (claims["preferred_username"], claims["groups"]) == ("alice", ["writers"])

        page.context.clear_cookies()
        page.goto(app("authorize", callback, "openid"))
        sign_in(page, "bob")
        page.wait_for_url(f"{callback}?error=access_denied*")


def test_a_phone_a_script_and_an_agent(tmp_path, own, tls, echo, page, monkeypatch):
    with Guide("guides/phones-and-scripts.md", tmp_path) as guide:
        start_with_https(guide, own, tls, echo)
        wiki = guide.here("https://wiki.example.com/")

        page.goto(guide.here("https://auth.example.com/_doorward/account/keys"))
        sign_in(page, "alice")
        page.get_by_label("Device").fill("Phone")
        page.get_by_role("button", name="Create password").click()
        password = page.get_by_text(re.compile(r"fk_\w{4}_\w+")).first.inner_text()
        assert '"remote-user": "alice"' in guide.shell(f"curl --fail --user alice:{password} --data note {wiki}")

        guide.run("key add")
        for way in ("Bearer", "--user"):
            seen = guide.run(way)
            assert '"remote-user": "alice"' in seen and "authorization" not in seen
        assert "scopes do not allow" in guide.shell(f'curl --user "alice:$KEY" --data note {wiki}')
        guide.run("key remove")
        assert '"code":401' in guide.shell(f'curl --user "alice:$KEY" {wiki}')

        own(Process(["node", NODE / "mcp-server.js", guide.port(3002)], guide.port(3002), tmp_path))
        guide.run("app add tools")
        assert guide.here('"authorization_servers":["https://auth.example.com"]') in guide.run("curl")
        address = guide.here("https://tools.example.com/mcp")
        agent = start_library(guide, own, monkeypatch, tls, "mcp-client.js", address, f"{echo}/callback")
        page.goto(agent("connect"))
        page.get_by_role("button", name="Allow").click()
        page.wait_for_url(f"{echo}/callback?*")
        agent("finish", page.url)
        assert agent("connect") is None
        assert agent("call", "headers")["remote-user"] == "alice"

        page.goto(guide.here("https://auth.example.com/_doorward/account/sessions"))
        for _ in ("choose", "confirm"):
            with page.expect_navigation():
                page.get_by_text("Remove access", exact=True).last.click()
        assert "/oauth/authorize" in agent("connect")


def old_files():
    bcrypt = hashed(PASSWORD)
    users = {name: {"password": bcrypt, "displayname": name.title(), "groups": ["admins"]} for name in ("alice", "bob")}
    return {
        ".htpasswd": "".join(htpasswd(name, "-m", password=PASSWORD) + "\n" for name in users),
        ".env": f"TINYAUTH_AUTH_USERS=alice:{bcrypt}:{SECRET},bob:{bcrypt}\n".replace("$", "$$"),
        "users_database.yml": json.dumps({"users": users}),
    }


@pytest.mark.parametrize("product", ["htpasswd", "tinyauth", "authelia"])
def test_moving_in(product, tmp_path, echo, page):
    with Guide("guides/moving-in.md", tmp_path) as guide:
        guide.replace[guide.here("http://127.0.0.1:3000")] = echo
        for name, text in old_files().items():
            (guide.folder / name).write_text(text)
        # The reader follows one of the three imports.
        guide.blocks = [
            block for block in guide.blocks if "doorward import" not in block.code or product in block.code.split()
        ]
        assert "Imported 2 accounts." in guide.run(f"import {product}")
        assert re.search(r"alice .* super_admin .*\nbob .* viewer", guide.run("user list"))
        guide.write("two_factor")
        # Only Tinyauth's file brings a second factor along.
        verdict = "Allowed" if product == "tinyauth" else "second factor"
        assert re.search(rf"/admin/\*.*{verdict}", guide.run("explain"), re.S)
        guide.start("serve", 8000)

        page.goto(guide.here("http://localhost:8000/"))
        sign_in(page, "alice")
        if product == "tinyauth":
            page.get_by_label(re.compile("code", re.I)).first.fill(totp(SECRET))
            page.keyboard.press("Enter")
        expect(page.locator("body")).to_contain_text('"remote-user": "alice"')
        cookies = {cookie["name"]: cookie["value"] for cookie in page.context.cookies()}
        admin = http().get(guide.here("http://localhost:8000/admin/"), cookies=cookies)
        assert admin.status_code == (200 if product == "tinyauth" else 403)
