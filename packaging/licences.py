"""Collects the licence texts of all that is compiled into the binary."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from product import ROOT, PackagingError, output

APACHE = ROOT / "LICENSE-APACHE"
MOZILLA = ROOT / "packaging/MPL-2.0.txt"

# These crates name a licence but ship no text of it. Any other such crate stops the packaging.
STANDARD_TEXTS = {
    "asn1-rs-impl": ("Apache-2.0", APACHE),
    "kbkdf": ("Apache-2.0", APACHE),
    "crypto-glue": ("MPL-2.0", MOZILLA),
    "webauthn-attestation-ca": ("MPL-2.0", MOZILLA),
    "webauthn-rs": ("MPL-2.0", MOZILLA),
    "webauthn-rs-core": ("MPL-2.0", MOZILLA),
    "webauthn-rs-proto": ("MPL-2.0", MOZILLA),
}
LICENCE_FILE = re.compile(r"licen[cs]e|^copying|^copyright|^notice", re.IGNORECASE)
CODE_SUFFIXES = {".rs", ".c", ".h", ".py", ".sh", ".toml", ".yml", ".yaml"}
UNCOMPILED_FOLDERS = {"benches", "examples", "tests", ".github"}

PREFACE = """\
Doorward is built with the software below. The source of each crate is published, under the
name and version given here, in Cargo's default registry. Doorward uses it unchanged.
A text that several of them share is printed once, and referred to by its number.
"""


@dataclass(frozen=True)
class Component:
    title: str
    licence: str
    authors: list[str]
    texts: dict[str, str]


def third_party_licences() -> str:
    standard_library = Component(
        "The Rust standard library",
        "MIT OR Apache-2.0",
        ["The Rust Project Developers"],
        {"Apache-2.0": APACHE.read_text()},
    )
    return render([standard_library, *map(component, dependencies())])


def dependencies() -> list[Any]:
    # `cargo metadata` also lists what only tests, build scripts and unused features need.
    tree = output("cargo", "tree", "--locked", "--edges", "normal", "--prefix", "none", "--color", "never")
    used = set(re.findall(r"^(\S+) v(\S+)", tree, re.MULTILINE))
    [host] = re.findall(r"host: (\S+)", output("rustc", "-vV"))
    metadata = json.loads(output("cargo", "metadata", "--locked", "--format-version", "1", "--filter-platform", host))
    crates = {(crate["name"], crate["version"]): crate for crate in metadata["packages"]}
    return [crates[name, version] for name, version in sorted(used) if name != "doorward"]


def component(crate: Any) -> Component:
    title = f"{crate['name']} {crate['version']}"
    licence = crate["license"] or "see the text"
    folder = Path(crate["manifest_path"]).parent
    texts = shipped_texts(folder)
    if not texts:
        name, path = STANDARD_TEXTS.get(crate["name"], ("", None))
        if path is None or name not in licence:
            raise PackagingError(f"{title} ({licence}) ships no licence text; see STANDARD_TEXTS in {__file__}")
        texts[name] = path.read_text()
    if crate["name"] == "libsqlite3-sys":
        texts["SQLite"] = sqlite_dedication(folder)
    return Component(title, licence, crate["authors"], texts)


def shipped_texts(folder: Path) -> dict[str, str]:
    """Looks in every folder, since bundled code keeps its licence beside it."""
    texts = {}
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        is_named = LICENCE_FILE.search(path.name) or path.parent.name == "LICENSES"
        is_compiled = relative.parts[0] not in UNCOMPILED_FOLDERS
        if is_named and is_compiled and path.suffix not in CODE_SUFFIXES and path.is_file():
            texts[str(relative)] = path.read_text(encoding="utf-8", errors="replace")
    return texts


def sqlite_dedication(folder: Path) -> str:
    """SQLite has no licence file. Its header opens with a waiver of copyright."""
    header = (folder / "sqlite3/sqlite3.h").read_text(encoding="utf-8")
    found = re.search(r"\*\* The author disclaims copyright.*?than you give\.", header, re.DOTALL)
    if not found:
        raise PackagingError("sqlite3.h no longer opens with its waiver of copyright")
    return found[0]


def render(components: list[Component]) -> str:
    numbers: dict[str, int] = {}
    lines = [PREFACE]
    for each in components:
        lines.append(f"{each.title} ({each.licence})")
        if each.authors:
            lines.append(f"  By {', '.join(each.authors)}")
        for name, text in each.texts.items():
            number = numbers.setdefault(text.strip("\n"), len(numbers) + 1)
            lines.append(f"  {name}: text {number}")
    for text, number in numbers.items():
        lines.append(f"\n======== Text {number} ========\n\n{text}")
    return "\n".join(lines) + "\n"
