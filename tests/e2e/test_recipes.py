"""Everyday apps and their own clients, set up by the very text of docs/recipes.md."""

import json
import os
import re
import subprocess
import tarfile
from xml.etree import ElementTree

import certificates
import pytest
from harness import Process, command, eventually, is_listening, sign_in
from playwright.sync_api import expect
from recipes import DOMAIN, PAGE, SECTIONS, Recipe

NO_KEY = "not-a-key"


@pytest.fixture(scope="module")
def wildcard(tmp_path_factory):
    return certificates.make(tmp_path_factory.mktemp("tls"), f"*.{DOMAIN}")


@pytest.fixture
def recipe(tmp_path, own, wildcard):
    return lambda title: Recipe(title, tmp_path, own, wildcard)


def jupyter_settings(folder):
    """Lets Jupyter run as root, and keeps it from calling out."""
    quiet = {
        "news_url": None,
        "check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
        "extension_manager": "readonly",
    }
    settings = {"ServerApp": {"allow_root": True}, "LabApp": quiet}
    (folder / ".jupyter").mkdir()
    for name in ("jupyter_server_config.json", "jupyter_lab_config.json"):
        (folder / ".jupyter" / name).write_text(json.dumps(settings))


def test_git_clones_with_a_read_key_and_pushes_with_a_write_key(recipe, own, tmp_path):
    git = recipe("Git")
    user = "user root;" if os.geteuid() == 0 else ""
    folders = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi"))
    (tmp_path / "nginx.conf").write_text(
        f"{user} daemon off; pid nginx.pid; events {{}} http {{ access_log off; {folders} include git-site.conf; }}"
    )
    own(Process(["nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"], git.app_port, tmp_path))
    git.start()
    cgi_port = re.search(r"tcp:127\.0\.0\.1:(\d+)", git.blocks["Start"][1])[1]
    eventually(lambda: is_listening(int(cgi_port)))

    assert "Authentication failed" in git.fails("Read", NO_KEY)
    assert "403" in git.fails("Write", git.read_key)
    git.succeeds("Write", git.write_key)
    git.succeeds("Read", git.read_key)
    assert subprocess.check_output(["git", "log", "--format=%s"], cwd=git.home / "notes") == b"First note\n"


def test_radicale_keeps_a_calendar_under_the_account_s_name(recipe):
    radicale = recipe("Radicale").start()
    assert "Forbidden" in radicale.fails("Write", radicale.read_key)
    radicale.succeeds("Write", radicale.write_key)
    assert "/alice/home/ Dentist" in radicale.succeeds("Read", radicale.read_key)


def test_jupyterlab_runs_a_cell_under_an_outside_name(recipe, page, tmp_path):
    jupyter_settings(tmp_path)
    lab = recipe("JupyterLab").start()
    page.goto(lab.browser_url)
    sign_in(page, "alice")
    page.locator(".jp-LauncherCard[data-category=Notebook]").click(timeout=60_000)
    expect(page.get_by_text(re.compile(r"ipykernel\) \| Idle"))).to_be_visible(timeout=60_000)
    page.locator(".jp-Cell .cm-content").first.fill("6 * 7 * 1001")
    page.keyboard.press("Shift+Enter")
    expect(page.locator(".jp-OutputArea-output")).to_have_text("42042")
    page.close()


def test_a_script_runs_code_on_a_jupyter_kernel(recipe, tmp_path):
    jupyter_settings(tmp_path)
    jupyter = recipe("Jupyter for scripts").start()
    assert "403" in jupyter.fails("Write", jupyter.read_key)
    assert jupyter.succeeds("Write", jupyter.write_key) == "42042\n"


def test_syncthing_is_trusted_by_its_own_certificate(recipe, page, tmp_path):
    home = tmp_path / "syncthing"
    generate = ["syncthing", "generate", "--home", home, "--no-default-folder", "--skip-port-probing"]
    subprocess.run(generate, check=True, capture_output=True)
    settings = ElementTree.parse(home / "config.xml")
    services = ["globalAnnounceEnabled", "localAnnounceEnabled", "relaysEnabled", "natEnabled", "crashReportingEnabled"]
    offline = {"listenAddress": "tcp://127.0.0.1:0", "urAccepted": "-1", "autoUpgradeIntervalH": "0"}
    for name, value in (dict.fromkeys(services, "false") | offline).items():
        settings.find(f"options/{name}").text = value
    settings.write(home / "config.xml")
    syncthing = recipe("Syncthing").start({"STNOUPGRADE": "1"})

    assert "401" in syncthing.fails("Read", NO_KEY)
    assert "deviceID" in syncthing.succeeds("Read", syncthing.read_key)
    assert "403" in syncthing.fails("Write", syncthing.read_key)
    syncthing.succeeds("Write", syncthing.write_key)
    page.goto(syncthing.browser_url)
    sign_in(page, "alice")
    expect(page.get_by_text(re.compile(r"Limit:\s+500 KiB/s"))).to_be_visible()
    page.close()


def test_transmission_remote_changes_a_setting(recipe, tmp_path):
    offline = dict.fromkeys(["dht-enabled", "lpd-enabled", "utp-enabled", "port-forwarding-enabled"], False)
    loopback = {"bind-address-ipv4": "127.0.0.1", "bind-address-ipv6": "::1", "peer-port-random-on-start": True}
    (tmp_path / "transmission").mkdir()
    (tmp_path / "transmission/settings.json").write_text(json.dumps(offline | loopback))
    transmission = recipe("Transmission").start()
    assert "Unexpected response" in transmission.fails("Write", transmission.read_key)
    assert "Download speed limit: 123 kB/s" in transmission.succeeds("Write", transmission.write_key)


def test_grpc_calls_streams_and_statuses_pass(recipe):
    notes = recipe("gRPC").start()
    assert "UNAUTHENTICATED" in notes.fails("Read", NO_KEY)
    assert "PERMISSION_DENIED" in notes.fails("Write", notes.read_key)
    assert "INVALID_ARGUMENT The note is empty." in notes.succeeds("Write", notes.write_key)
    assert "alice: Buy milk" in notes.succeeds("Read", notes.read_key)


def test_skopeo_pushes_and_pulls_an_image(recipe, tmp_path):
    with tarfile.open(tmp_path / "layer.tar", "w") as layer:
        layer.add(__file__, "hello.txt")
    registry = recipe("Container registry").start()
    assert "403" in registry.fails("Write", registry.read_key)
    registry.succeeds("Write", registry.write_key)
    registry.succeeds("Read", registry.read_key)
    manifest = json.loads((registry.home / "hello/manifest.json").read_text())
    with tarfile.open(registry.home / "hello" / manifest["layers"][0]["digest"].removeprefix("sha256:")) as layer:
        assert layer.getnames() == ["hello.txt"]


def test_wget_waits_for_the_challenge_and_downloads(recipe, tmp_path):
    (tmp_path / "files").mkdir()
    (tmp_path / "files/report.txt").write_text("All is well.")
    files = recipe("Downloads").start()
    assert "Authentication Failed" in files.fails("Read", NO_KEY)
    assert "All is well." in files.succeeds("Read", files.read_key)
    assert (files.home / "report.txt").read_text() == "All is well."


def test_each_recipe_says_truly_whether_it_is_run_here():
    with open(__file__) as source:
        run_here = set(re.findall(r'recipe\("(.+?)"\)', source.read()))
    assert run_here == {title for title, text in SECTIONS.items() if "`scripts/test` runs this recipe" in text}
    assert run_here == set(re.findall(r"^\| \[(.+?)\].* by `scripts/test` \|$", PAGE, re.M))
    for title in SECTIONS.keys() - run_here:
        assert SECTIONS[title].strip().startswith(("Run once, with", "This recipe was not run."))


def test_the_settings_of_the_other_recipes_are_valid(tmp_path):
    others = [text for text in SECTIONS.values() if "`scripts/test` runs" not in text]
    apps = re.findall(r"^```toml\n(.*?)^```", "".join(others), re.M | re.S)
    assert len(apps) == len(others)
    (tmp_path / "doorward.toml").write_text("\n".join(apps))
    assert "valid" in command(tmp_path, "check", "--config", "doorward.toml").stdout
