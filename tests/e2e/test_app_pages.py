"""The pages for apps, access, groups and guest links: by keyboard under axe, and again without JavaScript."""

import pytest
from harness import NO_LIMIT, free_port, http
from keyboard import Visitor
from playwright.sync_api import expect

ICON = b"<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 2 2'><circle cx='1' cy='1' r='1' fill='teal'/></svg>"


class VisitorWithoutScripts(Visitor):
    """Axe needs scripts, and the other run has shown that Tab reaches everything."""

    def reach(self, target):
        target.focus()

    def audit(self, name=None):
        return self


@pytest.fixture(params=["axe", "no-javascript"])
def visit(request, browser, page):
    if request.param == "axe":
        yield lambda base: Visitor(page, base)
        return
    with browser.new_context(java_script_enabled=False) as context:
        yield lambda base: VisitorWithoutScripts(context.new_page(), base)


def signed_in(visitor):
    """Leaves the audit of the older pages to their own tests."""
    VisitorWithoutScripts(visitor.page, visitor.base).sign_in("alice")
    return visitor


def choose(visitor, current, key):
    """Tab reaches the chosen radio button of a row, and an arrow key chooses its neighbour."""
    visitor.reach(current)
    visitor.page.keyboard.press(key)


def test_an_app_is_added_ruled_ticked_and_shared(serve, echo, visit):
    port = free_port()
    base = f"http://auth.test:{port}"
    config = f"public_url = '{base}'\n{NO_LIMIT}[[app]]\nname = 'wiki'\nhost = 'wiki.lan'\nupstream = '{echo}'"
    server = serve(port=port, config=config).add("alice").add("bob", "viewer")
    alice = signed_in(visit(base))
    page = alice.page

    alice.open("/admin/apps").press("Add an app")
    alice.type(Name="photos", The_app=f"http://127.0.0.1:{free_port()}", Or_a_host="photos.lan")
    alice.press("Add the app").sees("Add it anyway").audit("add-an-app-refused")
    alice.type(The_app=echo).press("Add the app").sees("Saved.")
    for path in ("/private/*", "/public/*"):
        alice.press("Add a rule").type(Path=path, Users="alice").press("Save the rule")
    alice.press("Move up rule 2")
    expect(page.locator("ol li").first).to_contain_text("/public/*")
    alice.reach(page.get_by_label("Image file"))
    page.get_by_label("Image file").set_input_files({"name": "i.svg", "mimeType": "image/svg+xml", "buffer": ICON})
    alice.press("Upload").reach(page.get_by_text("More settings"))
    page.keyboard.press("Enter")
    expect(page.get_by_label("Fixed headers")).to_be_visible()
    alice.audit("app-unfolded").open("/").audit("launcher")
    expect(page.locator(".tiles img")).to_have_count(1)

    alice.open("/admin/groups").type(Name="family").press("Create")
    alice.type(Username="bob").press("Add").sees("1 member").press("bob").press("choose their apps")
    choose(alice, page.locator("tr:has-text('wiki') input:checked"), "ArrowLeft")
    alice.press("Save").sees("Saved.")
    assert "Refused" in server.run("explain", "http://wiki.lan/", "--user", "bob").stdout

    alice.open("/admin/apps/photos/access")
    choose(alice, page.locator("fieldset input:checked"), "ArrowUp")
    choose(alice, page.locator("tr:has-text('family') input:checked"), "ArrowRight")
    alice.press("Save").sees("Saved.")
    alice.open("/admin/apps").type(URL=f"http://photos.lan:{port}/").press("Check")
    expect(page.locator(".verdict")).to_contain_text("May open it: bob")

    alice.open("/admin/apps/wiki").press("Guest links").type(Who="Gran").press("Create link").sees("Your new link")
    link = alice.text("#link").replace("wiki.lan", "127.0.0.1")

    def opening():
        return http().get(link, headers={"Host": f"wiki.lan:{port}"}, allow_redirects=False)

    assert opening().is_redirect
    alice.press("Revoke Gran").press("Revoke the link").sees("no guest links")
    assert not opening().is_redirect


def test_the_sign_in_address_is_chosen(serve, echo, visit):
    server = serve("--upstream", echo).add("alice")
    server.run("app", "add", "photos", "--upstream", echo, "--port", free_port())
    alice = signed_in(visit(f"http://nas.lan:{server.port}"))
    alice.open("/admin/apps").audit("apps-with-offer").press("Choose a sign-in address").press("Continue")
    alice.confirm("Use this address").sees("Everyone signs in at")
