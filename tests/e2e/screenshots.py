"""Renews docs/images from the debug binary. After `source scripts/tools.sh`, run: python tests/e2e/screenshots.py"""

import shutil
import tempfile
from pathlib import Path

from harness import ROOT, Doorward, Echo, serve_in_thread, sign_in
from playwright.sync_api import sync_playwright

IMAGES = ROOT / "docs/images"
HOME = "http://auth.home.lan"
APPS = ["Photos", "Films", "Notes", "Recipes", "Calendar", "Metrics"]
PEOPLE = {"alice": "super_admin", "ben": "operator", "carla": "viewer", "david": "viewer"}
DESKTOP = {"width": 1000, "height": 620}
PHONE = {"width": 360, "height": 620}


def settings(upstream):
    text = f'public_url = "{HOME}"\n'
    for title in APPS:
        name = title.lower()
        text += f'[[app]]\nname = "{name}"\ntitle = "{title}"\nhost = "{name}.home.lan"\nupstream = "{upstream}"\n'
    return text


def photograph(browser):
    page = browser.new_page(viewport=PHONE)
    page.goto("http://photos.home.lan")
    page.screenshot(path=IMAGES / "sign-in.png")
    sign_in(page, "alice")
    page.wait_for_url("http://photos.home.lan/")

    page.set_viewport_size(DESKTOP)
    page.goto(f"{HOME}/_doorward/")
    page.screenshot(path=IMAGES / "launcher.png")
    page.goto(f"{HOME}/_doorward/admin")
    page.screenshot(path=IMAGES / "admin.png")

    page.set_viewport_size(PHONE)
    page.emulate_media(color_scheme="dark")
    page.goto(f"{HOME}/_doorward/")
    page.screenshot(path=IMAGES / "phone.png")


def main():
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        server = Doorward(Path(folder), config=settings(serve_in_thread(Echo).url))
        try:
            for name, role in PEOPLE.items():
                server.add(name, role)
            names = f"MAP *.lan 127.0.0.1:{server.port}, MAP * ~NOTFOUND"
            flags = [f"--host-resolver-rules={names}", "--no-proxy-server", "--disable-quic"]
            photograph(playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags))
        finally:
            server.stop()


if __name__ == "__main__":
    main()
