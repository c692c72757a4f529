"""From one command to three apps with one sign-in, with no domain and no config file."""

import json

from harness import PASSWORD, eventually, free_port, http, sign_in
from playwright.sync_api import expect


def confirm(page, button):
    page.get_by_label("Your password").fill(PASSWORD)
    page.get_by_role("button", name=button).click()


def add_app(page, name, upstream):
    port = free_port()
    page.get_by_role("link", name="Add an app").click()
    page.locator("#name").fill(name)
    page.locator("#upstream").fill(upstream)
    page.locator("#port").fill(str(port))
    page.get_by_role("button", name="Add the app").click()
    confirm(page, "Add")
    expect(page.get_by_role("status")).to_have_text("Saved.")
    page.get_by_role("navigation", name="Section").get_by_role("link", name="Apps").click()
    return port


def choose(page, address):
    page.get_by_label("Address", exact=True).fill(address)
    page.get_by_role("button", name="Continue").click()
    confirm(page, "Use this address")


def caller(page):
    return json.loads(page.locator("pre").inner_text())["headers"]["remote-user"]


def test_three_apps_get_one_sign_in_entirely_in_a_browser(serve, echo, page):
    server = serve("--upstream", echo)
    base = f"http://nas.lan:{server.port}"
    page.goto(server.setup_link.replace("localhost", "nas.lan"))
    page.get_by_label("Username").fill("alice")
    page.get_by_label("Password", exact=True).fill(PASSWORD)
    page.get_by_label("Repeat the password").fill(PASSWORD)
    page.get_by_role("button", name="Create account").click()
    assert caller(page) == "alice"

    page.goto(f"{base}/_doorward/admin/apps")
    ports = [add_app(page, name, echo) for name in ("wiki", "photos")]
    page.get_by_role("link", name="Choose a sign-in address").click()
    expect(page.get_by_label("Address", exact=True)).to_have_value(base)

    choose(page, f"http://nas.lan:{ports[0]}")
    expect(page.get_by_text("Nothing was changed")).to_be_visible()
    assert "no public_url" in server.run("public-url", "show").stdout
    page.goto(f"{base}/_doorward/admin/address")
    choose(page, base)
    expect(page.get_by_text(f"Everyone signs in at {base}")).to_be_visible()

    page.context.clear_cookies()
    page.goto(f"http://nas.lan:{ports[0]}/notes")
    assert page.url.startswith(f"{base}/_doorward/login")
    sign_in(page, "alice")
    page.wait_for_url(f"http://nas.lan:{ports[0]}/notes")
    for port in [*ports, server.port]:
        page.goto(f"http://nas.lan:{port}/")
        assert caller(page) == "alice"

    # Under another name the browser has no cookie, and arrives signed in all the same.
    moved = f"http://home.test:{server.port}"
    page.goto(f"{base}/_doorward/admin/address")
    choose(page, moved)
    expect(page).to_have_url(f"{moved}/_doorward/admin/address?done=saved")
    page.goto(f"http://home.test:{ports[1]}/")
    assert caller(page) == "alice"

    shown = json.loads(server.run("public-url", "show", "--json").stdout)
    assert shown == {"public_url": moved, "source": "pages"}
    assert moved in server.run("public-url", "reset").stdout
    login = f"http://127.0.0.1:{ports[0]}/_doorward/login"
    eventually(lambda: http().get(login, allow_redirects=False).status_code == 200)
    assert "code=" not in server.log
