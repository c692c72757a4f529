"""Doorward beside what a proxy has already: other sites, its own certificates, and the lines of docs/proxies.md."""

import json
import re

import pytest
from harness import ROOT, Process, command, eventually, free_port, http, is_listening, sign_in
from playwright.sync_api import expect
from test_proxies import PROXIES, start_proxy
from test_proxy_settings import make_key, send

PAGE = (ROOT / "docs/proxies.md").read_text()


def blocks(heading):
    section = PAGE.split(f"# {heading}\n")[1].split("\n##")[0]
    return re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)


def nginx_site(port, app):
    in_server, in_location, in_http = blocks("nginx")
    location = f"location / {{ proxy_pass {app}; proxy_set_header Host $http_host; {in_location} }}"
    return f"{in_http} server {{ listen 127.0.0.1:{port}; {location} {in_server} }}"


def proxy_manager_site(port, app):
    in_server, in_location, _ = blocks("nginx")
    location = blocks("Nginx Proxy Manager")[0].replace("# nginx's second block goes here.", in_location)
    variables = f"set $forward_scheme http; set $server 127.0.0.1; set $port {app.split(':')[2]};"
    return f"server {{ listen 127.0.0.1:{port}; {variables} {in_server} {location} }}"


def caddy_site(port, app):
    ways = ["@put method PUT\nhandle @put", "handle /docs/*", "route"]
    own = "".join(f"{way} {{\nreverse_proxy {app}\n}}\n" for way in ways)
    return f"http://wiki.test:{port} {{\nbind 127.0.0.1\n{blocks('Caddy')[0]}{own}}}\n"


def traefik_site(port, app):
    """The labels as a file. Only the way to name a container's port differs."""
    routers = {"wiki": {"rule": "Host(`wiki.test`)", "service": "wiki"}}
    config = {"http": {"routers": routers, "services": {"wiki": {"loadbalancer": {"servers": [{"url": app}]}}}}}
    for label, value in re.findall(r"traefik\.(\S+): (.*)", "".join(blocks("Traefik"))):
        value = value.strip('"').replace("$$", "$").replace("doorward:8000", "127.0.0.1:8000")
        if label.endswith(".server.port"):
            label, value = label.replace(".server.port", ".servers"), [{"url": f"http://127.0.0.1:{value}"}]
        *parents, key = label.split(".")
        table = config
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = value
    return f"# --entrypoints.web.address=127.0.0.1:{port}\n{json.dumps(config)}"


@pytest.mark.parametrize(
    ("name", "site"),
    [("nginx", nginx_site), ("nginx", proxy_manager_site), ("caddy", caddy_site), ("traefik", traefik_site)],
)
def test_the_documented_lines_guard_an_existing_site(name, site, serve, own, echo, page, tmp_path):
    config = blocks("Behind nginx, Caddy, Traefik or Envoy")[0] + blocks("Add to one site")[0]
    config = config.replace("wiki.example.com", "wiki.test").replace("http://127.0.0.1:3000", echo)
    config += 'rule = [{ path = "/public/*", allow = "anyone" }, { path = "/closed", allow = "nobody" }]\n'
    config += '[[app]]\nname = "open"\nhost = "open.test"\nrule = [{ allow = "anyone" }]'
    port, server = free_port(), serve(config=config).add("alice")
    lines = site(port, echo).replace("wiki.example.com", "wiki.test")
    own(start_proxy(name, lines.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}"), port, tmp_path))
    host = f"wiki.test:{port}"
    eventually(lambda: send(port, host, "/public/").seen)

    address = f"http://{host}/docs/a%20b?x=1&y=%26"
    page.goto(address)
    sign_in(page, "alice")
    expect(page).to_have_url(address)
    seen = page.reload().json()["headers"]
    assert seen["remote-user"] == "alice" and "doorward" not in seen.get("cookie", "")
    assert page.goto(f"http://{host}/closed").status == 403
    expect(page.get_by_role("heading")).to_have_text("You cannot open this")

    for method in ("GET", "POST"):
        refusal = send(port, host, "/docs/", method=method)
        assert (refusal.status, refusal.json["error"]["code"]) == (401, 401)
        assert [value.split()[0] for value in refusal.headers.get_all("www-authenticate")] == ["Basic"]
    forged = dict.fromkeys(["Remote-User", "Remote-Groups", "Remote-Scopes", "Remote_User"], "forged")
    assert "forged" not in json.dumps(send(port, host, "/public/", forged).seen)
    assert send(port, host, "/_doorward/x", method="PUT").seen is None
    h2c = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
    assert not {"upgrade", "http2-settings"} <= set(send(port, host, "/public/", h2c).seen)
    key = {"X-API-Key": make_key(server, "wiki.test"), "Connection": "Remote-User"}
    seen = send(port, host, "/", key).seen
    assert seen["remote-user"] == "alice" and {"x-api-key", "cookie", "authorization"} & set(seen) == set()
    assert send(port, "open.test", "/").seen is None
    question = {"X-Original-URL": f"http://{host}/public/", "X-Original-Method": "GET"}
    assert send(port, host, "/_doorward/verify/nginx", question).status == 403


def test_one_app_is_served_beside_nginxs_default_site(serve, own, echo, tmp_path):
    port = free_port()
    server = serve("--upstream", echo, env={"DOORWARD_TRUSTED_PROXIES": "127.0.0.1"})
    options = ["--upstream", echo, "--listen", f"127.0.0.1:{server.port}", "--port", port, "--bind", "127.0.0.1"]
    snippet = server.run("snippet", "nginx", *options).stdout
    others = f"""server {{ listen 127.0.0.1:{port} default_server; server_name _; return 200 default; }}
        server {{ listen 127.0.0.1:{port}; server_name blog.test; return 200 blog; }}"""
    own(start_proxy("nginx", snippet + others, port, tmp_path))
    location = send(port, "nas.lan:8080", "/?" + "&" * 7000, {"Accept": "text/html"}).getheader("location")
    assert location.startswith("http://nas.lan:8080/_doorward/login?next=")
    assert send(port, "nas.lan:8080", location.removeprefix("http://nas.lan:8080")).status == 302
    assert send(port, "blog.test", "/").text == "blog"


@pytest.mark.parametrize("name", PROXIES[1:])
def test_a_client_cannot_choose_another_apps_rules_by_its_port(name, serve, own, echo, tmp_path):
    closed, opened = free_port(), free_port()
    config = f"""trusted_proxies = ["127.0.0.1"]
        app = [{{ name = "closed", host = "nas.test:{closed}", upstream = "{echo}" }},
               {{ name = "open", host = "nas.test:{opened}", upstream = "{echo}", rule = [{{ allow = "anyone" }}] }}]"""
    server = serve(config=config)
    snippet = server.run("snippet", name, "--bind", "127.0.0.1", "--listen", f"127.0.0.1:{server.port}").stdout
    own(start_proxy(name, snippet, closed, tmp_path))
    eventually(lambda: is_listening(opened) and send(opened, f"nas.test:{opened}", "/").seen)
    assert send(closed, f"nas.test:{opened}", "/", {"X-Doorward-App": "open"}).status in (401, 403)


def test_an_envoy_config_that_hides_the_user_agent_raises_no_password_dialog(serve, own, echo, tmp_path):
    port = free_port()
    server = serve("--upstream", echo, env={"DOORWARD_TRUSTED_PROXIES": "127.0.0.1"})
    options = ["--upstream", echo, "--listen", f"127.0.0.1:{server.port}", "--port", port, "--bind", "127.0.0.1"]
    snippet = server.run("snippet", "envoy", *options).stdout
    as_printed_earlier = re.sub(r"\|user-agent| +- append: .*x-doorward-app.*\n", "", snippet)
    own(start_proxy("envoy", as_printed_earlier, port, tmp_path))
    eventually(lambda: send(port, "nas.lan", "/x").status == 401)
    assert send(port, "nas.lan", "/x", {"User-Agent": "Mozilla/5.0"}).getheader("www-authenticate") == "Bearer"


def test_nineteen_apps_take_few_lines_more_than_one(tmp_path):
    def lines(proxy, count):
        app = "[[app]]\nname = 'a{0}'\nhost = 'a{0}.lan'\nupstream = 'http://127.0.0.1:90{0:02}'\n"
        (tmp_path / "d.toml").write_text("".join(map(app.format, range(count))))
        return command(tmp_path, "snippet", proxy, "--config", "d.toml").stdout.count("\n")

    assert lines("nginx", 19) - lines("nginx", 1) == 18 * 2
    assert lines("nginx", 19) < 200 and lines("caddy", 19) < 450


def test_traefik_keeps_its_entry_points_resolver_and_lets_uploads_take_their_time(own, tmp_path):
    port, api, closed = free_port(), free_port(), free_port()
    settings = {"DOORWARD_PUBLIC_URL": f"https://auth.test:{port}", "DOORWARD_UPSTREAM": "http://127.0.0.1:3000"}
    snippet = command(tmp_path, "snippet", "traefik", "--port", port, "--bind", "127.0.0.1", env=settings).stdout
    (tmp_path / "dynamic.yml").write_text(snippet)
    acme = ["storage=acme.json", "tlsChallenge=true", f"caServer=https://127.0.0.1:{closed}/"]
    flags = re.findall(r"--entrypoints\S+", snippet) + [f"--certificatesResolvers.mine.acme.{it}" for it in acme]
    flags += [f"--entrypoints.port{port}.http.tls.certResolver=mine", "--providers.file.filename=dynamic.yml"]
    flags += ["--api.insecure", f"--entrypoints.traefik.address=127.0.0.1:{api}"]
    flags += ["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"]
    own(Process(["traefik", *flags], api, tmp_path))

    def ask(path):
        reply = http().get(f"http://127.0.0.1:{api}/api/{path}")
        return reply.json() if reply.ok else []

    routers = eventually(lambda: [it for it in ask("http/routers") if it["provider"] == "file"])
    assert [router["tls"].get("certResolver") for router in routers] == ["mine"] * 3
    assert ask(f"entrypoints/port{port}")["transport"]["respondingTimeouts"].get("readTimeout", "0s") == "0s"


def test_envoy_sets_no_limit_on_a_quiet_socket(own, tmp_path):
    port, admin = free_port(), free_port()
    options = ["--upstream", "http://127.0.0.1:3000", "--port", port, "--bind", "127.0.0.1"]
    snippet = command(tmp_path, "snippet", "envoy", *options).stdout
    snippet += f"admin: {{ address: {{ socket_address: {{ address: 127.0.0.1, port_value: {admin} }} }} }}"
    own(start_proxy("envoy", snippet, port, tmp_path))
    assert '"stream_idle_timeout": "0s"' in http().get(f"http://127.0.0.1:{admin}/config_dump").text
