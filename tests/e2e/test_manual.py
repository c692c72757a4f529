"""Every TOML block of the manual passes `doorward check`, and every link in it leads somewhere.

A block that belongs to another program follows a line `<!-- not Doorward's -->`.
"""

import base64
import re
import shutil
import textwrap
import tomllib
from collections import Counter
from urllib.parse import unquote

import pytest
from harness import ROOT, command

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FENCED = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.M | re.S)
FOREIGN = "<!-- not Doorward's -->"

APP = '[[app]]\nname = "app"\nupstream = "http://127.0.0.1:3000"\n'
PROVIDER = """[[sso]]
slug = "company"
protocol = "oidc"
oidc_issuer = "https://id.example.com"
oidc_client_id = "doorward"
oidc_client_secret = "secret"
"""
# A block that starts like this shows a part of a table. It is checked below that table.
TABLES = {"[[app.rule]]": APP, "identity_headers": APP, "[sso.extra_settings]": PROVIDER}


def toml_blocks():
    for page in PAGES:
        text = page.read_text()
        blocks = [block for block in FENCED.finditer(text) if block[2] == "toml"]
        for number, block in enumerate(blocks, 1):
            if not text[: block.start()].rstrip().endswith(FOREIGN):
                yield pytest.param(textwrap.dedent(block[3]), id=f"{page.relative_to(ROOT)}-{number}")


def whole(block):
    first = next(line for line in block.splitlines() if line and not line.startswith("#"))
    return next((table for start, table in TABLES.items() if first.startswith(start)), "") + block


def settings_in(table):
    for key, value in table.items():
        for item in value if isinstance(value, list) else [value]:
            yield from settings_in(item) if isinstance(item, dict) else [(key, item)]


def with_its_files(config, folder, tls):
    """Makes each file that the settings name, and moves absolute paths into the folder."""
    pems = {"certificate": tls.certificate, "key": tls.key, "ca": tls.ca, "upstream_ca": tls.ca}
    for key, value in settings_in(tomllib.loads(config)):
        if key not in (*pems, "dns_command", "backend", "data_dir") and not key.endswith("_file"):
            continue
        path = folder / value.lstrip("/")
        config = config.replace(f'"{value}"', f'"{path}"')
        path.parent.mkdir(parents=True, exist_ok=True)
        if key in pems:
            shutil.copy(pems[key], path)
        elif key == "data_dir":
            path.mkdir(exist_ok=True)
        elif key == "backend":
            # The folder of a MeshDash that awaits its setup.
            path.mkdir(exist_ok=True)
            (path / "meshtastic_data.db").touch()
        else:
            path.write_bytes(base64.b64encode(b"a secret that is long enough for any use"))
            path.chmod(0o700)
    return config


@pytest.mark.parametrize("block", list(toml_blocks()))
def test_a_toml_block_passes_check(block, tmp_path, tls, request):
    config = with_its_files(whole(block), tmp_path, tls)
    (tmp_path / "doorward.toml").write_text(config)

    # `check` connects to the stores, so the test's own stand in for those that a block names.
    env = {}
    if "database_url" in config:
        env["DOORWARD_DATABASE_URL"] = request.getfixturevalue("postgres")
    if "redis_url" in config:
        env["DOORWARD_REDIS_URL"] = request.getfixturevalue("redis").url
    assert "The settings are valid." in command(tmp_path, "check", "--config", "doorward.toml", env=env).stdout


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.+)$", prose(page), re.M):
        words = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", heading)
        slug = re.sub(r"[^\w\- ]", "", words.lower()).replace(" ", "-")
        yield f"{slug}-{seen[slug]}" if seen[slug] else slug
        seen[slug] += 1


def leads_somewhere(page, link):
    path, _, anchor = unquote(link).partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_relative_link_leads_to_a_file_and_a_heading(page):
    links = re.findall(r'(?:\]\(|\b(?:src|href)=")([^)"\s]+)', prose(page))
    relative = [link for link in links if not re.match(r"[a-z]+:", link)]
    assert [link for link in relative if not leads_somewhere(page, link)] == []
