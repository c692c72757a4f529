"""Uses the pages by keyboard alone, and holds each one that it meets against WCAG 2.2 AA in both themes."""

import os
import re
from pathlib import Path

from harness import PASSWORD, ROOT
from playwright.sync_api import expect

AXE = ROOT / "tests/e2e/node/node_modules/axe-core/axe.min.js"
AUDIT = """axe.run({ runOnly: ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa"] })
    .then(found => found.violations.map(it => `${it.id}: ${it.nodes.map(node => node.html)}`))"""
# Puts the focus back at the top, since Tab would otherwise leave the page at its end.
TO_TOP = "document.body.tabIndex = -1; document.body.focus()"
audited = set()


class Visitor:
    def __init__(self, page, base):
        self.page, self.base = page, base

    def open(self, path):
        self.page.goto(path if "://" in path else f"{self.base}/_doorward{path}")
        return self.audit()

    def reach(self, target):
        expect(target).to_be_visible()
        self.page.evaluate(TO_TOP)
        element = target.element_handle()
        for _ in range(120):
            self.page.keyboard.press("Tab")
            if element.evaluate("it => it === document.activeElement"):
                return
        raise AssertionError(f"Tab never reaches {target}")

    def type(self, **fields):
        """A label is given by its start, with underscores for spaces. Typing also picks an option of a list."""
        for label, text in fields.items():
            self.reach(self.page.get_by_label(re.compile(f"^{label.replace('_', ' ')}")).first)
            self.page.keyboard.press("Control+A")
            self.page.keyboard.type(text)
        return self

    def tick(self, label):
        self.reach(self.page.get_by_label(label, exact=True))
        self.page.keyboard.press("Space")
        return self

    def press(self, name, within="body", navigates=True):
        scope = self.page.locator(within)
        self.reach(
            scope.get_by_role("button", name=name, exact=True)
            .or_(scope.get_by_role("link", name=name, exact=True))
            .first
        )
        if not navigates:
            return self.page.keyboard.press("Enter")
        with self.page.expect_navigation():
            self.page.keyboard.press("Enter")
        return self.audit()

    def sign_in(self, name, password=PASSWORD):
        return self.open("/login?next=/_doorward/").type(Username=name, Password=password).press("Sign in")

    def sign_out(self):
        return self.open("/logout").press("Sign out")

    def confirm(self, action, password=PASSWORD):
        return self.type(Your_password=password).press(action)

    def sees(self, text):
        expect(self.page.locator("body")).to_contain_text(text)
        return self

    def text(self, selector):
        return self.page.locator(selector).first.inner_text()

    def audit(self, name=None):
        """Once for each name, or else each title and kind of message. SCREENSHOTS names a folder for a picture of each."""
        marks = self.page.evaluate("[...document.querySelectorAll('[class]')].map(it => it.getAttribute('class'))")
        name = name or re.sub(r"\W+", "-", f"{self.page.title().split('·')[0]}{len(set(marks))}").lower()
        if name in audited or not self.page.title():
            return self
        audited.add(name)
        self.page.evaluate(AXE.read_text())
        for scheme, width in [("dark", 360), ("light", 1200)]:
            self.page.emulate_media(color_scheme=scheme)
            self.page.set_viewport_size({"width": width, "height": 720})
            assert self.page.evaluate(AUDIT) == [], name
            assert self.page.evaluate("document.documentElement.scrollWidth") <= width, name
            if folder := os.environ.get("SCREENSHOTS"):
                self.page.screenshot(path=Path(folder) / f"{name}-{scheme}.png", full_page=True, caret="initial")
        return self
