"""Writes the manual page from the binary's help, so that the two cannot differ."""

import re
import time
from collections.abc import Iterator

from product import Product

FILES = {
    "/etc/doorward.toml": "The service's settings. Doorward reads them only if --config or DOORWARD_CONFIG names them.",
    "/var/lib/doorward": "The service's database and secret key. Run commands on them as the user doorward.",
}


def manual_page(product: Product) -> str:
    date = time.strftime("%Y-%m-%d", time.gmtime(product.timestamp))
    top = Help(product.output("-h"))
    lines = [f'.TH DOORWARD 1 {date} "doorward {product.version}" "User Commands"', ".nh", ".ad l"]
    lines += [".SH NAME", rf"doorward \- {escape(top.about)}"]
    lines += [".SH SYNOPSIS", escape(top.usage)]
    lines += [".SH OPTIONS", "Every command takes these options, apart from the one for the version."]
    lines += definitions(top.entries("Options"))
    lines += [".SH EXAMPLES", *verbatim(top.sections.get("Examples", []))]
    lines.append(".SH COMMANDS")
    for name in top.commands():
        lines += command(product, [name], top.entries("Options"))
    lines += [".SH FILES", *definitions(FILES)]
    return "\n".join(lines) + "\n"


class Help:
    """One screen of clap's help."""

    def __init__(self, text: str) -> None:
        about, rest = text.split("Usage: ", 1)
        usage, *blocks = rest.strip().split("\n\n")
        self.about = about.strip()
        self.usage = usage
        self.sections: dict[str, list[str]] = {}
        self.notes: list[str] = []
        for block in blocks:
            heading, *lines = block.splitlines()
            if heading in ("Commands:", "Arguments:", "Options:", "Examples:"):
                self.sections[heading.removesuffix(":")] = lines
            else:
                self.notes += [heading, *lines]

    def entries(self, section: str) -> dict[str, str]:
        # A description may stand on a line of its own, indented further than any term.
        text = re.sub(r"\n {8,}", "  ", "\n".join(self.sections.get(section, [])))
        parts = [line.strip().partition("  ") for line in text.splitlines()]
        return {term: description.strip() for term, _, description in parts}

    def commands(self) -> list[str]:
        return [name for name in self.entries("Commands") if name != "help"]


def command(product: Product, words: list[str], common: dict[str, str]) -> Iterator[str]:
    screen = Help(product.output(*words, "-h"))
    options = {term: text for term, text in screen.entries("Options").items() if term not in common}
    yield f'.SS "doorward {escape(" ".join(words))}"'
    yield escape(screen.about.removesuffix(".") + ".")
    yield ".PP"
    yield escape(screen.usage)
    yield from definitions(screen.entries("Arguments") | options)
    yield from verbatim(screen.notes + screen.sections.get("Examples", []))
    for name in screen.commands():
        yield from command(product, [*words, name], common)


def definitions(entries: dict[str, str]) -> Iterator[str]:
    for term, description in entries.items():
        yield from (".TP", rf"\fB{escape(term)}\fR", escape(description))


def verbatim(lines: list[str]) -> list[str]:
    return [".PP", ".nf", *map(escape, lines), ".fi"] if lines else []


def escape(text: str) -> str:
    """The leading mark keeps roff from reading a line that starts with a dot as a request."""
    signs = {"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", '"': r"\(dq"}
    plain = (signs.get(sign, sign) if sign.isascii() else rf"\[u{ord(sign):04X}]" for sign in text)
    return r"\&" + "".join(plain)
