"""One command in front of a real app."""

import hashlib
import re
from pathlib import Path

from harness import PASSWORD, Process, command, eventually, free_port, http, sign_in
from playwright.sync_api import expect


def test_jupyterlab_is_closed_then_works_then_is_cut_off(serve, own, page, tmp_path):
    port = free_port()
    lab = ["jupyter-lab", "--no-browser", "--allow-root", f"--port={port}", "--IdentityProvider.token="]
    quiet = ["--LabApp.news_url=None", "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    own(Process([*lab, *quiet, "--LabApp.extension_manager=readonly"], port, tmp_path, {"HOME": str(tmp_path)}))
    server = serve("--upstream", f"http://127.0.0.1:{port}")
    assert http().get(f"{server.url}/api/contents").status_code == 401

    page.goto(server.setup_link)
    page.get_by_label("Username").fill("alice")
    page.get_by_label("Password", exact=True).fill(PASSWORD)
    page.get_by_label("Repeat the password").fill(PASSWORD)
    sockets = []
    page.on("websocket", lambda socket: sockets.append(socket))
    page.get_by_role("button", name="Create account").click()
    page.locator(".jp-LauncherCard[data-category=Notebook]").click(timeout=60_000)
    expect(page.get_by_text(re.compile(r"ipykernel\) \| Idle"))).to_be_visible(timeout=60_000)
    page.locator(".jp-Cell .cm-content").first.fill("6 * 7 * 1001")
    page.keyboard.press("Shift+Enter")
    expect(page.locator(".jp-OutputArea-output")).to_have_text("42042")

    assert any(not socket.is_closed() for socket in sockets)
    server.run("user", "disable", "alice")
    eventually(lambda: page.wait_for_timeout(50) or all(socket.is_closed() for socket in sockets))
    assert page.evaluate("fetch('/api/contents').then(reply => reply.status)") == 401


def test_sign_in_on_a_lan_name_returns_to_the_exact_address_and_survives_a_restart(serve, echo, page):
    server = serve("--upstream", echo).add("alice")
    address = f"http://nas.lan:{server.port}/a%20b/c?x=1&y=%2F#part"
    page.goto(address)
    sign_in(page, "alice", "wrong")
    expect(page.get_by_role("alert")).to_contain_text("incorrect")
    sign_in(page, "alice")
    expect(page).to_have_url(address)
    assert server.stop() == 0
    server.start()
    page.reload()
    expect(page.locator("body")).to_contain_text('"remote-user": "alice"')

    page.goto(f"http://nas.lan:{server.port}/_doorward/logout")
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("status")).to_have_text("You are signed out.")
    page.goto(address)
    expect(page.get_by_role("heading")).to_have_text("Sign in")


def test_a_gibibyte_passes_each_way_in_flat_memory(serve, echo):
    server = serve("--upstream", echo).add("alice")
    client = server.signed_in("alice")
    # Resets the peak, which the password hash has raised.
    Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")
    before, digest = server.memory_kib("VmHWM"), hashlib.sha256()

    class Upload:
        def __len__(self):
            return 1 << 30

        def __iter__(self):
            for number in range(1024):
                chunk = number.to_bytes(4, "big") * (1 << 18)
                digest.update(chunk)
                yield chunk

    assert client.put(f"{server.url}/file", data=Upload()).json()["sha256"] == digest.hexdigest()
    download = client.get(f"{server.url}/zeros/1024", stream=True)
    assert sum(map(len, download.iter_content(1 << 20))) == 1 << 30
    assert server.memory_kib("VmHWM") - before < 16 << 10


def test_user_commands_work_beside_the_server(serve, echo):
    server = serve("--upstream", echo).add("alice").add("bob", "viewer")
    bob = server.signed_in("bob")
    assert re.search(r"bob +bob@example.com +viewer +active +20", server.run("user", "list").stdout)
    server.run("user", "passwd", "bob", "--password-stdin", stdin=PASSWORD + "\r\n")
    eventually(lambda: bob.get(server.url).status_code == 401)
    bob = server.signed_in("bob")
    server.run("user", "delete", "BOB")
    eventually(lambda: bob.get(server.url).status_code == 401)
    for arguments, stdin, cause in [
        (["disable", "bob"], "", "no such account"),
        (["add", "Alice", "--password-stdin"], PASSWORD, "already in use"),
        (["add", "carol", "--password-stdin"], "short", "at least 12"),
        (["add", "carol"], "", "--password-stdin"),
    ]:
        refused = server.run("user", *arguments, stdin=stdin, check=False)
        assert refused.returncode == 1 and cause in refused.stderr


def test_check_reports_every_problem_and_creates_nothing(tmp_path):
    assert "valid" in command(tmp_path, "check").stdout
    (tmp_path / "bad.toml").write_text("lisen = 1\nupstream = 'nas:80'")
    refused = command(tmp_path, "check", "--config", "bad.toml", check=False)
    assert refused.returncode == 1 and "did you mean listen" in refused.stderr and "http://nas" in refused.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]
