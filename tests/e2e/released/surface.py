"""The API and the command line that a binary offers, and what of an older one's is gone."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from released.stage import Json

UPSTREAM = "--upstream http://127.0.0.1:3000"
# For each kind of name: the command and the parameter whose help lists them, and a command line that takes one.
NAMES = {
    "dialect": ("serve", "--dialect", f"snippet nginx {UPSTREAM} --dialect {{}}"),
    "proxy": ("snippet", "<PROXY>", f"snippet {{}} {UPSTREAM}"),
    "product": ("import", "<PRODUCT>", "import {} missing --dry-run"),
    "role": ("user add", "--role", "user add someone --password-stdin --role {}"),
    "shell": ("completions", "<SHELL>", "completions {}"),
}


def run(binary: Path, line: str) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run([binary, *line.split()], cwd=folder, input="", capture_output=True, text=True)


def commands(binary: Path, command: str = "") -> dict[str, Json]:
    """Each command with its parameters, as its help shows them."""
    text = run(binary, f"{command} -h").stdout

    def section(title: str) -> str:
        return "".join(re.findall(rf"^{title}:\n((?:  .*\n)+)", text, re.M))

    flags: dict[str, str] = {}
    for short, long, value in re.findall(r"^ {2,6}(?:(-\w), )?(--[\w-]+)( <)?", section("Options"), re.M):
        flags |= {name: "takes a value" if value else "stands alone" for name in (short, long) if name}
    usage = re.findall(r"^Usage: .*", text, re.M)[0]
    positionals = re.findall(r"^  [<\[](\w+)[>\]]", section("Arguments"), re.M)
    found = {command: {"flags": flags, "positionals": positionals, "required": re.findall(r"--[\w-]+|<\w+>", usage)}}
    for name in re.findall(r"^  (\S+)", section("Commands"), re.M):
        if name != "help":
            found |= commands(binary, f"{command} {name}".strip())
    return found


def listed_names(binary: Path, kind: str) -> list[str]:
    command, parameter, _ = NAMES[kind]
    listing = re.findall(
        rf"^ +{parameter}.*?([\w-]+(?:, [\w-]+)+(?: or [\w-]+)?)", run(binary, f"{command} -h").stdout, re.M
    )
    return re.split(", | or ", listing[0])


def refused_names(binary: Path, kind: str, names: list[str]) -> list[str]:
    """Those that end the command as a made-up name does. Others may fail too, but later and with another status."""
    line = NAMES[kind][2]
    refusal = run(binary, line.format("made-up")).returncode
    return [name for name in names if run(binary, line.format(name)).returncode == refusal]


def command_line(binary: Path) -> Json:
    return {"commands": commands(binary), "names": {kind: listed_names(binary, kind) for kind in NAMES}}


def gone_from_command_line(old: Json, binary: Path) -> Iterator[str]:
    offered = commands(binary)
    for command, was in old["commands"].items():
        if not (now := offered.get(command)):
            yield f"{command}: gone"
            continue
        yield from (f"{command} {flag}: gone" for flag, kind in was["flags"].items() if now["flags"].get(flag) != kind)
        if now["positionals"][: len(was["positionals"])] != was["positionals"]:
            yield f"{command}: no longer takes {' '.join(was['positionals'])}"
        yield from (f"{command} {name}: now required" for name in now["required"] if name not in was["required"])
    for kind, names in old["names"].items():
        yield from (f"{kind} {name}: refused" for name in refused_names(binary, kind, names))


def flatten(document: Json, node: Json, place: str, within: tuple[str, ...] = ()) -> Iterator[str]:
    """A line for each thing that a schema offers or demands. References are followed, so schemas may be renamed."""
    if not isinstance(node, dict):
        return
    if (reference := node.get("$ref")) and reference not in within:
        target = document
        for step in reference.split("/")[1:]:
            target = target[step]
        yield from flatten(document, target, place, (*within, reference))
    kinds = node.get("type", [])
    yield from (f"{place} is {kind}" for kind in ([kinds] if isinstance(kinds, str) else kinds))
    yield from (f"{place} = {value}" for value in node.get("enum", [node["const"]] if "const" in node else []))
    yield from (f"{place}.{name} is required" for name in node.get("required", []))
    for name, schema in node.get("properties", {}).items():
        yield f"{place}.{name}"
        yield from flatten(document, schema, f"{place}.{name}", within)
    for key in ("items", "additionalProperties"):
        yield from flatten(document, node.get(key), f"{place}[]", within)
    for schema in (*node.get("allOf", []), *node.get("anyOf", []), *node.get("oneOf", [])):
        yield from flatten(document, schema, place, within)


def api_lines(document: Json) -> Iterator[str]:
    def contents(holder: Json, place: str) -> Iterator[str]:
        yield place
        if holder.get("required"):
            yield f"{place} is required"
        yield from flatten(document, holder.get("schema"), place)
        for media, content in holder.get("content", {}).items():
            yield from contents(content, f"{place} {media} ")

    yield from (f"server {server['url']}" for server in document["servers"])
    yield from (f"security scheme {name}" for name in document["components"].get("securitySchemes", {}))
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{method.upper()} {path}")
            for parameter in operation.get("parameters", []):
                yield from contents(parameter, f"{route} request {parameter['in']} {parameter['name']}")
            if body := operation.get("requestBody"):
                yield from contents(body, f"{route} request body")
            for status, response in operation["responses"].items():
                yield from contents(response, f"{route} response {status}")


def gone_from_api(old: Json, new: Json) -> Iterator[str]:
    was, now = set(api_lines(old)), set(api_lines(new))

    def is_demand(line: str) -> bool:
        return " request " in line and line.endswith(" is required")

    def binds_old_callers(demand: str) -> bool:
        """Not so in a new route, or inside a new field."""
        route, _, rest = demand.removesuffix(" is required").partition(" request ")
        parent = rest.rpartition(".")[0].removesuffix("[]")
        return route in was and (not parent or f"{route} request {parent}" in was)

    yield from (f"gone: {line}" for line in sorted(was - now) if not is_demand(line))
    yield from (f"new: {line}" for line in sorted(now - was) if is_demand(line) and binds_old_callers(line))
