"""The Dockerfile's and the compose files' settings, given to real processes. No container engine is used."""

import json
import re
import shlex
import shutil

import pytest
import yaml
from acme_servers import AcmeDoorward, Knot, Pebble, served
from harness import BINARY, PASSWORD, ROOT, Process, command, eventually, free_port, http

DOCKERFILE = (ROOT / "Dockerfile").read_text()
HOSTS = ["auth.example.com", "app.example.com"]


@pytest.fixture(scope="module")
def chromium(browser):
    """A browser in which the files' own host names lead to loopback, and no other name leads anywhere."""
    names = "MAP *.example.com 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"
    flags = [f"--host-resolver-rules={names}", "--no-proxy-server", "--disable-quic"]
    with browser.browser_type.launch(executable_path=shutil.which("chromium"), args=flags) as launched:
        yield launched


def instruction(name):
    return re.search(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)[1]


def swapped(text, swaps):
    """Puts the test's own addresses and paths in place of a container's, in one pass."""
    pattern = "|".join(re.escape(old) for old in sorted(swaps, key=len, reverse=True))
    return re.sub(pattern, lambda found: str(swaps[found[0]]), text)


def services(folder):
    return yaml.safe_load((ROOT / folder / "compose.yaml").read_text())["services"]


class Container(AcmeDoorward):
    """The image's command, with the image's variables and those of a compose file's service."""

    def __init__(self, source, folder, port, swaps):
        service = services(source)["doorward"]
        assert (ROOT / source / service["build"]).resolve() == ROOT
        folder.mkdir()
        data = instruction("VOLUME")
        assert f"doorward:{data}" in service["volumes"]
        paths = {data: folder / "data"}
        for volume in service["volumes"]:
            name, target = volume.split(":")[:2]
            if name.startswith("./"):
                paths[target] = folder / name
                paths[target].write_text(swapped((ROOT / source / name).read_text(), swaps))
        env = dict(pair.split("=") for pair in shlex.split(instruction("ENV"))) | service["environment"]
        env = {name: swapped(value, swaps | paths) for name, value in env.items()}
        assert json.loads(instruction("ENTRYPOINT")) == ["doorward"]
        Process.__init__(self, [BINARY, *json.loads(instruction("CMD"))], port, folder, env)

    def health(self):
        program, *arguments = json.loads(instruction("HEALTHCHECK").split("CMD ")[1])
        assert program == "doorward"
        return command(self.folder, *arguments, env=self.env, check=False).returncode


def set_up(page, link):
    page.goto(link)
    page.get_by_label("Username", exact=True).fill("alice")
    for field in page.locator("input[type=password]").all():
        field.fill(PASSWORD)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def open_app(browser, link, app):
    """The headers that the app gets once the setup link has been used. A stranger must not get that far."""
    context = browser.new_context(ignore_https_errors=True, extra_http_headers={"Remote-User": "forged"})
    page = context.new_page()
    page.goto(app)
    assert "/_doorward/" in page.url
    set_up(page, link)
    page.goto(app)
    page.wait_for_url(app)
    headers = page.reload().json()["headers"]
    context.close()
    return headers


def test_the_plain_file_guards_its_app_and_is_healthy_only_while_it_runs(own, tmp_path, echo, chromium):
    port = free_port()
    swaps = {"0.0.0.0:8000": f"127.0.0.1:{port}", "http://app:80": echo}
    server = own(Container("deploy", tmp_path / "gate", port, swaps))
    eventually(lambda: server.health() == 0)
    assert open_app(chromium, server.setup_link, f"http://localhost:{port}/page")["remote-user"] == "alice"
    assert server.stop() == 0
    assert server.health() == 1


def test_the_https_file_gets_its_certificates_and_guards_its_app(own, tmp_path, tls, echo, chromium):
    port, plain_port = free_port(), free_port()
    pebble = own(Pebble(tmp_path, tls, own(Knot(tmp_path)), tls_port=port))
    swaps = {
        "0.0.0.0:443": f"127.0.0.1:{port}",
        "0.0.0.0:80": f"127.0.0.1:{plain_port}",
        "auth.example.com": f"auth.example.com:{port}",
        "http://app:80": echo,
        "accept_terms = false": pebble.settings.removeprefix("[acme]\n"),
    }
    server = own(Container("deploy/https", tmp_path / "gate", port, swaps))
    root = pebble.root
    eventually(lambda: all(served(port, host, root) for host in HOSTS))
    assert server.health() == 0

    app = f"https://app.example.com:{port}/page"
    plain = http().get(f"http://127.0.0.1:{plain_port}/page", headers={"Host": HOSTS[1]}, allow_redirects=False)
    assert plain.headers["location"] == app
    assert open_app(chromium, server.setup_link, app)["remote-user"] == "alice"


def labels_as_file(stack, addresses):
    """The labels as Traefik's file provider takes them. Only the way to name a container's port differs."""
    config = {}
    for name, service in stack.items():
        labels = service.get("labels", {})
        if labels.pop("traefik.enable", None) != "true":
            continue
        for label, value in labels.items():
            value = swapped(value, addresses).replace("$$", "$")
            if label.endswith(".server.port"):
                label = label.replace(".server.port", ".servers")
                value = [{"url": addresses[f"http://{name}:{value}"]}]
            *parents, key = label.split(".")[1:]
            table = config
            for parent in parents:
                table = table.setdefault(parent, {})
            table[key] = value
    return json.dumps(config)


@pytest.mark.filterwarnings("ignore:Unverified HTTPS request")
def test_the_traefik_file_orders_its_certificates_and_guards_its_app(own, tmp_path, tls, echo, chromium):
    port, plain_port, gate_port = free_port(), free_port(), free_port()
    pebble = own(Pebble(tmp_path, tls, own(Knot(tmp_path)), tls_port=port))
    stack = services("deploy/traefik")
    swaps = {
        "0.0.0.0:8000": f"127.0.0.1:{gate_port}",
        "auth.example.com": f"auth.example.com:{port}",
        "http://app:80": echo,
        stack["traefik"]["networks"]["default"]["ipv4_address"]: "127.0.0.1",
    }
    server = own(Container("deploy/traefik", tmp_path / "gate", gate_port, swaps))
    eventually(lambda: server.health() == 0)

    addresses = {"http://doorward:8000": f"http://127.0.0.1:{gate_port}", "http://app:80": echo}
    (tmp_path / "labels.yml").write_text(labels_as_file(stack, addresses))
    swaps = {
        "--providers.docker.exposedbydefault=false": "--providers.file.filename=labels.yml",
        "=:80": f"=127.0.0.1:{plain_port}",
        "=:443": f"=127.0.0.1:{port}",
        "/certificates/": f"{tmp_path}/",
    }
    flags = [swapped(flag, swaps) for flag in stack["traefik"]["command"]]
    flags.append(f"--certificatesresolvers.acme.acme.caserver={pebble.directory}")
    flags.append(f"--certificatesresolvers.acme.acme.cacertificates={tls.ca}")
    # Traefik must neither look for an engine nor order from its default authority.
    assert not [flag for flag in flags if "docker" in flag.split("=")[0]]
    assert all(flag.startswith("--certificatesresolvers.acme.") for flag in flags if "resolvers." in flag)
    own(Process(["traefik", *flags], port, tmp_path))
    # Traefik takes a quarter of a minute to finish an order, and serves a certificate of its own until then.
    eventually(lambda: pebble.order_count)
    probe = {"url": f"https://127.0.0.1:{port}/page", "headers": {"Host": HOSTS[1]}, "verify": False}
    eventually(lambda: http().get(**probe).status_code == 401)

    app = f"https://app.example.com:{port}/page"
    plain = http().get(f"http://127.0.0.1:{plain_port}/page", headers={"Host": HOSTS[1]}, allow_redirects=False)
    assert plain.headers["location"] == app
    headers = open_app(chromium, server.setup_link, app)
    assert headers["remote-user"] == "alice"
    assert "doorward" not in headers.get("cookie", "")
