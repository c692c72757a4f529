"""What browsers do in daily use: many tabs, double clicks, two installs, manifests and service workers."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qs, urlsplit

import pytest
from harness import NO_LIMIT, PASSWORD, Doorward, Echo, eventually, free_port, http, serve_in_thread, sign_in, totp
from playwright.sync_api import expect
from test_pages import authenticator

ALICE = '"remote-user": "alice"'
FILES = {
    "/web-app": (
        "text/html",
        "<link rel=manifest href=/manifest.json><h1>Shell</h1><script>navigator.serviceWorker.register('/sw.js')</script>",
    ),
    "/sw.js": (
        "text/javascript",
        "onfetch = it => { if (it.request.mode == 'navigate') it.respondWith(new Response('Cached shell')) }",
    ),
    "/manifest.json": ("application/manifest+json", '{"name": "Notes"}'),
    "/note/5": ("text/html", "<form method=post action=/edit/5><button>Save</button></form>"),
}


class Site(Echo):
    def do_GET(self):
        if self.path == "/to-sign-in":
            self.send_response(302)
            self.send_header("location", "/_doorward/login?next=/to-sign-in")
            self.send_header("content-length", "0")
            return self.end_headers()
        if self.path not in FILES:
            return self.answer()
        kind, text = FILES[self.path]
        self.head(kind, len(text))
        self.wfile.write(text.encode())


@pytest.fixture(scope="module")
def site():
    server = serve_in_thread(Site)
    yield server.url
    server.shutdown()


@pytest.fixture
def single(serve, site):
    """One app, which serves the pages itself."""
    server = serve(config=f"upstream = '{site}'\n{NO_LIMIT}").add("alice")
    server.app = server.sign_in_host = f"http://localhost:{server.port}"
    return server


@pytest.fixture
def portal(serve, site):
    """A sign-in host, and an app on another site. Browsers count both as secure."""
    port = free_port()
    app = f"[[app]]\nname = 'notes'\nhost = '127.0.0.1'\nupstream = '{site}'"
    server = serve(port=port, config=f"public_url = 'http://localhost:{port}'\n{NO_LIMIT}{app}").add("alice")
    server.app, server.sign_in_host = server.url, f"http://localhost:{port}"
    return server


@pytest.fixture(params=["single", "portal"])
def either(request):
    return request.getfixturevalue(request.param)


def sees(page, text):
    expect(page.locator("body")).to_contain_text(text)


def open_at_once(page, urls):
    page.evaluate("urls => urls.forEach(url => open(url, '_blank', 'noopener'))", urls)
    eventually(lambda: page.wait_for_timeout(10) or len(page.context.pages) > len(urls))
    return page.context.pages[1:]


def field(reply, name):
    return re.search(rf'name="{name}" value="([^"]*)"', reply.text)[1]


def begin_at_once(count, url):
    """The replies to tabs that all asked before any cookie came, and the browser that got them."""
    replies = [http().get(url, allow_redirects=False) for _ in range(count)]
    client = http()
    for reply in replies:
        client.cookies.update(reply.cookies)
    return replies, client


def enrol(server):
    api = server.api()
    api.base = f"{server.sign_in_host}/_doorward/api/v1"
    api.headers["Authorization"] = f"Bearer {api('POST /auth/login', login='alice', password=PASSWORD)['access_token']}"
    setup = api("POST /auth/mfa/setup")
    enabled = api("POST /auth/mfa/enable", code=totp(setup["secret"]))
    return setup["secret"], (setup | enabled)["backup_codes"]


def audit(page, server):
    return page.request.get(f"{server.sign_in_host}/_doorward/admin/audit.csv").text()


def lose_first_replies(page):
    """Each form is sent twice and its first reply is lost, as in a double click without our script."""
    statuses = []

    def send_twice(route):
        request = route.request
        if request.method == "POST" and request.is_navigation_request():
            cookies = {cookie["name"]: cookie["value"] for cookie in page.context.cookies(request.url)}
            first = http().post(
                request.url, data=request.post_data, headers=request.headers, cookies=cookies, allow_redirects=False
            )
            statuses.append(first.status_code)
        route.continue_()

    page.route("**/_doorward/**", send_twice)
    return statuses


def test_every_tab_signs_in_and_returns_to_its_own_address(either, page):
    tabs = open_at_once(page, [f"{either.app}/tab/{number}" for number in range(4)])
    for tab in tabs:
        sees(tab, "Sign in")
    targets = set()
    for tab in tabs:
        sign_in(tab, "alice")
        sees(tab, ALICE)
        targets.add(tab.url)
    assert targets == {f"{either.app}/tab/{number}" for number in range(4)}


def test_frames_of_one_address_are_all_handed_over(serve, site, page):
    port = free_port()
    apps = "".join(f"[[app]]\nname = '{name}'\nhost = '{name}.home.test'\nupstream = '{site}'\n" for name in "ab")
    serve(port=port, config=f"public_url = 'http://auth.home.test:{port}'\n{apps}").add("alice")
    page.goto(f"http://a.home.test:{port}/")
    sign_in(page, "alice")
    sees(page, ALICE)
    page.set_content(f"<iframe src='http://b.home.test:{port}/panel'></iframe>" * 24)
    assert [ALICE in frame.content() for frame in page.frames[1:]] == [True] * 24


def test_the_first_of_many_forms_holds_and_the_cookies_stay_bounded(single):
    login = f"{single.url}/_doorward/login"
    forms, client = begin_at_once(110, login)
    stranger = http().get(login)
    form = {"username": "alice", "password": PASSWORD}
    assert client.post(login, data=form | {"csrf": field(stranger, "csrf")}).status_code == 403
    assert ALICE in client.post(login, data=form | {"csrf": field(forms[0], "csrf")}).text
    for _ in range(3):
        request = client.get(f"{single.url}/_doorward/account").request
    assert request.headers["Cookie"].count("doorward_form_") == 100
    assert len(request.headers["Cookie"]) < 8000
    assert "doorward_form_" not in client.get(single.url).request.headers["Cookie"]


def test_each_of_many_hand_overs_finishes_and_a_lost_reply_is_made_good(portal):
    starts, client = begin_at_once(3, f"{portal.app}/_doorward/enter?next=/x")
    login = f"{portal.sign_in_host}/_doorward/login"
    client.post(login, data={"csrf": field(client.get(login), "csrf"), "username": "alice", "password": PASSWORD})
    codes = [client.get(start.headers["location"], allow_redirects=False).headers["location"] for start in starts]

    lost = http().get(codes[0], cookies=client.cookies, allow_redirects=False)
    assert "doorward_session" in lost.cookies
    _, stranger = begin_at_once(1, f"{portal.app}/_doorward/enter")
    assert stranger.get(codes[0], allow_redirects=False).status_code == 401
    for code in codes:
        assert client.get(code).json()["target"] == "/x"


def test_each_of_many_starts_at_a_provider_comes_back(single):
    class Provider(Echo):
        def do_GET(self):
            endpoints = dict.fromkeys(["issuer", "authorization_endpoint", "token_endpoint", "jwks_uri"], provider.url)
            body = json.dumps(endpoints).encode()
            self.head("application/json", len(body))
            self.wfile.write(body)

        def do_POST(self):
            exchanges.append(parse_qs(self.rfile.read(int(self.headers["content-length"])).decode())["code"][0])
            self.send_error(400)

    exchanges, provider = [], serve_in_thread(Provider)
    fields = {"protocol": "oidc", "status": "active", "oidc_issuer": provider.url, "oidc_client_id": "c"}
    single.api("alice")("POST /auth/sso/providers", name="Acme", slug="acme", **fields)
    (form,), client = begin_at_once(1, f"{single.url}/_doorward/login")
    start = {"data": {"csrf": field(form, "csrf"), "provider": "acme"}, "cookies": form.cookies}
    starts = [http().post(f"{single.url}/_doorward/sso", **start, allow_redirects=False) for _ in range(4)]
    for reply in starts[1:]:
        client.cookies.update(reply.cookies)
    for number, reply in enumerate(starts):
        state = parse_qs(urlsplit(reply.headers["location"]).query)["state"][0]
        client.get(f"{single.url}/_doorward/sso/callback?state={state}&code={number}")
    provider.shutdown()
    assert exchanges == ["1", "2", "3"]


def test_a_real_loop_still_ends_on_a_page_that_says_so(either, page):
    page.goto(f"{either.app}/to-sign-in")
    sign_in(page, "alice")
    sees(page, "going in circles")


def test_a_second_tab_at_the_code_step_follows_the_first(single, page):
    secret, _ = enrol(single)
    code = totp(secret, 1)
    tabs = open_at_once(page, [f"{single.app}/tab/{number}" for number in range(2)])
    for tab in tabs:
        sign_in(tab, "alice")
        tab.get_by_label("Code").fill(code)
    for tab in tabs:
        tab.get_by_role("button", name="Continue").dblclick(delay=20)
        sees(tab, ALICE)
    assert "sign_in_failed" not in audit(page, single)


@pytest.mark.parametrize("kind", ["code", "backup code"])
def test_a_double_click_at_the_password_and_the_code_signs_in(single, page, kind):
    secret, backup_codes = enrol(single)
    first_replies = lose_first_replies(page)
    page.goto(single.app)
    sign_in(page, "alice")
    page.get_by_label("Code").fill(totp(secret, 1) if kind == "code" else backup_codes[0])
    page.get_by_role("button", name="Continue").click()
    sees(page, ALICE)
    assert first_replies == [200, 303]
    assert "sign_in_failed" not in audit(page, single)


def test_a_repeated_code_gives_one_session_and_only_to_its_own_browser(single):
    secret, _ = enrol(single)
    login = f"{single.url}/_doorward/login"
    (form,), client = begin_at_once(1, login)
    (other_form,), other = begin_at_once(1, login)
    token = {"csrf": field(form, "csrf")}
    second_step = client.post(login, data=token | {"username": "alice", "password": PASSWORD})
    answer = {"pending": field(second_step, "pending"), "code": totp(secret, 1)}

    def send(_=None):
        return http().post(login, data=token | answer, cookies=form.cookies, allow_redirects=False)

    replies = list(ThreadPoolExecutor().map(send, range(4)))
    assert len({reply.cookies["doorward_session"] for reply in replies}) == 1
    assert other.post(login, data=answer | {"csrf": field(other_form, "csrf")}).status_code == 401
    assert http().get(single.url, cookies=replies[0].cookies).status_code == 200
    assert send().status_code == 401


def test_a_double_click_at_setup_a_reset_and_a_passkey(serve, site, page):
    server = serve(config=f"upstream = '{site}'\ndanger_show_reset_link = true")
    base = f"http://localhost:{server.port}/_doorward"
    first_replies = lose_first_replies(page)
    page.goto(f"{base}/setup")
    page.get_by_label("Username").fill("alice")
    page.get_by_label("Email").fill("alice@example.com")
    for password in page.locator("[type=password]").all():
        password.fill(PASSWORD)
    page.keyboard.press("Enter")
    sees(page, ALICE)

    asked = server.api().send("POST /auth/password/reset-request", email="alice@example.com")
    link = re.search(r"reset\?token=\w+", asked.text)[0]
    page.goto(f"{base}/{link}")
    for password in page.locator("[type=password]").all():
        password.fill(PASSWORD)
    page.keyboard.press("Enter")
    sees(page, "Your password is set")
    assert first_replies == [303, 303]

    page.unroute_all()
    authenticator(page)
    page.add_init_script("PublicKeyCredential.isConditionalMediationAvailable = async () => false")
    page.goto(f"{base}/account/security")
    sign_in(page, "alice")
    page.get_by_role("button", name="Add a passkey").click()
    page.get_by_label("Your password").fill(PASSWORD)
    page.keyboard.press("Enter")
    page.get_by_label("Name").fill("Laptop")
    page.get_by_role("button", name="Create passkey").dblclick()
    sees(page, "I have saved them")
    page.context.clear_cookies()
    first_replies = lose_first_replies(page)
    page.goto(f"{base}/login")
    page.get_by_role("button", name="Sign in with a passkey").dblclick()
    sees(page, ALICE)
    assert first_replies == [303]


def test_two_installs_on_one_host_name_keep_their_cookies_apart(own, tmp_path, site, page):
    servers = [own(Doorward(tmp_path / name, "--upstream", site)) for name in ("first", "second")]
    first, second = urls = [f"http://nas.lan:{server.port}" for server in servers]

    def cookies(stem):
        return {it["name"]: it["value"] for it in page.context.cookies() if it["name"].startswith(stem)}

    def statuses():
        return [page.goto(url).url == f"{url}/" for url in urls]

    def sign_out(url):
        page.goto(f"{url}/_doorward/logout")
        page.get_by_role("button", name="Sign out").click()
        sees(page, "You are signed out")

    for server, url in zip(servers, urls, strict=True):
        page.goto(f"{url}/_doorward/setup?{urlsplit(server.setup_link).query}")
    for url in urls:
        page.goto(f"{url}/_doorward/setup")
        page.get_by_label("Username").fill("alice")
        for password in page.locator("[type=password]").all():
            password.fill(PASSWORD)
        page.keyboard.press("Enter")
        sees(page, ALICE)
    assert "doorward_session" in cookies("doorward_session")
    assert (len(cookies("doorward_session")), len(cookies("doorward_device")), cookies("doorward_setup")) == (2, 2, {})
    assert statuses() == [True, True]

    sign_out(second)
    assert statuses() == [True, False]
    sign_in(page, "alice")
    sees(page, ALICE)
    sign_out(first)
    assert statuses() == [False, True]

    # The second install meets a signed-out browser that only the first one knows.
    page.context.clear_cookies(name=re.compile(r"\."))
    mark = cookies("doorward_device")["doorward_device"]
    page.goto(second)
    sign_in(page, "alice")
    sees(page, ALICE)
    assert cookies("doorward_device")["doorward_device"] == mark


def test_the_way_back_in_leads_past_a_service_worker(either, page):
    page.goto(f"{either.app}/web-app#part")
    sign_in(page, "alice")
    sees(page, "Shell")
    assert page.url == f"{either.app}/web-app#part"
    page.evaluate("navigator.serviceWorker.ready.then(() => {})")
    page.goto(f"{either.sign_in_host}/_doorward/logout")
    page.get_by_role("button", name="Sign out").click()
    sees(page, "You are signed out")

    def status():
        sees(page, "Cached shell")
        return page.evaluate("fetch('/api').then(reply => reply.status)")

    page.goto(either.app)
    assert status() == 401
    page.goto(f"{either.app}/_doorward/login")
    sign_in(page, "alice")
    assert status() == 200

    if either.app != either.sign_in_host:
        page.context.clear_cookies(domain="127.0.0.1")
        page.goto(either.sign_in_host)
        page.get_by_role("link", name="notes").click()
        assert status() == 200


@pytest.mark.parametrize("is_open", [False, True])
def test_a_manifest_loads_only_under_its_rule(serve, site, page, is_open):
    rule = "[[app.rule]]\npath = '/manifest.json'\nmethods = ['GET']\nallow = 'anyone'" if is_open else ""
    server = serve(config=f"[[app]]\nname = 'notes'\nupstream = '{site}'\n{rule}").add("alice")
    page.goto(f"http://nas.lan:{server.port}/web-app")
    sign_in(page, "alice")
    sees(page, "Shell")
    manifest = page.context.new_cdp_session(page).send("Page.getAppManifest")
    assert ("Notes" in manifest.get("data", "")) == is_open


def test_a_form_that_is_sent_signed_out_leads_back_to_its_page(either, page):
    page.goto(f"{either.app}/note/5")
    sign_in(page, "alice")
    sees(page, "Save")
    page.context.clear_cookies()
    page.get_by_role("button", name="Save").click()
    page.get_by_role("link", name="Sign in").click()
    sign_in(page, "alice")
    expect(page).to_have_url(f"{either.app}/note/5")

    foreign = http().post(f"{either.app}/edit/5", headers={"Accept": "text/html", "Referer": "http://other.test/x"})
    assert foreign.status_code == 401
    assert re.search(r'/_doorward/login\?next=[^"]*%2Fedit%2F5"', foreign.text)
