"""Follows a guide as its reader would: block by block, in order, in an empty folder.

    with Guide("guides/first-app.md", tmp_path) as guide:
        guide.start("doorward serve", 8000)
        guide.run("curl")

Each call takes the page's next block, and names some words of it so that the test can be read alone.

- A `sh` block is run by `run`, or by `start` if it keeps serving. Variables and `cd` carry over.
- A `text` block that comes next is what it must print. `…` stands for any part of a line.
- Any other block whose first line is `# FILE`, or `# Add to FILE`, is saved by `write`.

Leaving the `with` fails if a block is left, and test_guides.py fails for a block that no `Guide` covers.
"""

import contextlib
import os
import re
import signal
import subprocess
import textwrap
import tomllib
from dataclasses import dataclass
from pathlib import Path

from harness import BINARY, ROOT, Process, eventually, free_port
from recipes import DOMAIN, PATH

DOCS = ROOT / "docs"
HEADING_OR_BLOCK = re.compile(r"^## ([^\n]+)|^( *)```(\w*)[^\n]*\n(.*?)^\2```", re.M | re.S)
FILE_NAME = re.compile(r"# (Add to )?([\w./-]*\.\w+|Caddyfile)\n")
NAME = r"(?:[\w-]+\.)+(?:test|lan)\b"
DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass
class Block:
    section: str
    language: str
    code: str
    output: str = ""


def steps(page):
    """The blocks of a page under docs/ that its reader runs or saves."""
    found, section, command = [], "", None
    for heading, _, language, code in HEADING_OR_BLOCK.findall((DOCS / page).read_text()):
        section = heading or section
        block = Block(section, language, textwrap.dedent(code))
        assert language not in ("bash", "shell", "console"), f"{page}: only `sh` blocks are run"
        if language == "text" and command:
            command.output = block.code
        elif language == "sh" or FILE_NAME.match(block.code):
            found.append(block)
        command = block if language == "sh" else None
    return found


def shows(output, wanted):
    """Whether each wanted line is part of a line of the output, however it is spaced."""
    lines = [" ".join(line.split()) for line in output.splitlines()]
    patterns = [".*".join(map(re.escape, " ".join(line.split()).split("…"))) for line in wanted.splitlines()]
    return all(any(re.search(pattern, line) for line in lines) for pattern in patterns if pattern)


class Terminal(Process):
    """A block that keeps running. Stopping it is like Ctrl-C: it reaches all that the block started."""

    def stop(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGTERM)
        return super().stop()

    @property
    def setup_link(self):
        return eventually(lambda: re.findall(r"http\S+token=\w+", self.log))[-1]


class Guide:
    """A page, or the named `##` sections of it. The first, before any heading, is named "".

    Ports become free ones, example.com becomes example.test, and every name and 0.0.0.0 become loopback.
    `replace` maps the page's placeholders to the test's values, and `env` adds variables. Both may be filled later.
    """

    def __init__(self, page, folder, *sections, replace=None, env=None):
        self.blocks = [block for block in steps(page) if not sections or block.section in sections]
        assert self.blocks, f"{page} has no steps in {sections}"
        self.replace, self.ports, self.terminals = replace or {}, {}, []
        self.aside, self.folder = folder / "aside", folder / "reader"
        (self.aside / "bin").mkdir(parents=True)
        (self.aside / "bin/doorward").symlink_to(BINARY)
        self.folder.mkdir()

        text = (DOCS / page).read_text().replace("example.com", DOMAIN)
        for number in re.findall(rf"(?:\.\d+:|localhost:|{NAME}:|--port )(\d{{4,5}})\b", text):
            self.port(int(number))
        self.port(8000)
        hosts = self.aside / "hosts"
        hosts.write_text("".join(f"127.0.0.1 {name}\n" for name in {"localhost", *re.findall(NAME, text)}))
        self.env = {"PATH": f"{self.aside}/bin:{PATH}", "HOME": str(self.folder), "PWD": str(self.folder)}
        self.env |= {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(hosts), "LANG": "C.UTF-8"}
        self.env |= env or {}

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        with contextlib.ExitStack() as stack:
            for terminal in self.terminals:
                stack.callback(terminal.stop)
                if error:
                    print(terminal.log)
        assert error or not self.blocks, f"this block was never run:\n{self.blocks[0].code}"

    def port(self, number):
        """The port that stands in for one of the page's."""
        while number not in self.ports:
            if (port := free_port()) not in self.ports.values():
                self.ports[number] = port
        return self.ports[number]

    def here(self, text):
        """A text of the page, such as an address, as it reads on this machine."""
        text = text.replace("example.com", DOMAIN).replace("0.0.0.0", "127.0.0.1")
        text = re.sub(rf"(https?)://{NAME}(?!:\d)", lambda url: f"{url[0]}:{DEFAULT_PORTS[url[1]]}", text)
        text = re.sub(r"\b\d{4,5}\b", lambda number: str(self.ports.get(int(number[0]), number[0])), text)
        text = re.sub(r"(?:(?<=:)|(?<=--port ))(?:80|443)\b", lambda number: str(self.port(int(number[0]))), text)
        for placeholder, value in self.replace.items():
            text = text.replace(placeholder, str(value))
        return text

    def write(self, words=""):
        """Saves the next block, and returns the file's path."""
        block = self._next(words)
        named = FILE_NAME.match(block.code)
        assert named and block.language != "sh", f"this block is no file:\n{block.code}"
        path = Path(self.env["PWD"]) / named[2]
        assert path.resolve().is_relative_to(self.folder.resolve())
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a" if named[1] else "w") as file:
            file.write(self.here(block.code) + "\n")
        return path

    def run(self, words="", stdin="", status=0):
        """Runs the next block, and returns all that it printed. With `status=None`, it may end in any way."""
        block = self._next(words)
        output = self.shell(self._command(block), stdin, status)
        assert shows(output, self.here(block.output)), f"the page promises:\n{block.output}\nbut it printed:\n{output}"
        return output

    def start(self, words, port):
        """Starts the next block in a terminal of its own, and waits for the page's `port` and output."""
        block = self._next(words)
        folder = self.aside / f"terminal-{len(self.terminals)}"
        folder.mkdir()
        variables = [f"{name}={value}" for name, value in self._variables().items()]
        # The trap makes the shell outlast its command, so that a stopped server has let go of its ports.
        script = f"trap : TERM\n{self._command(block)}"
        command = ["env", "-i", "-C", self.env["PWD"], *variables, "bash", "-ec", script]
        terminal = Terminal(command, self.port(port), folder, start_new_session=True)
        self.terminals.append(terminal)
        eventually(lambda: shows(terminal.log, self.here(block.output)))
        return terminal

    def shell(self, code, stdin="", status=0):
        """Runs a command of the test's own, as it is written, in the reader's shell."""
        state = self.aside / "variables"
        command = ["bash", "-aeo", "pipefail", "-c", f"{code}\nenv -0 >{state}"]
        variables = self._variables()
        streams = {"input": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, cwd=self.env["PWD"], env=variables, timeout=90, **streams)
        assert status in (None, done.returncode), f"{code}\nended with {done.returncode}:\n{done.stdout}"
        if done.returncode == 0:
            after = dict(entry.split("=", 1) for entry in state.read_text().split("\0") if entry)
            self.env |= {name: value for name, value in after.items() if variables.get(name) != value}
        return done.stdout

    def _next(self, words):
        assert self.blocks, f"no block is left for {words!r}"
        assert words in self.blocks[0].code, f"the next block lacks {words!r}:\n{self.blocks[0].code}"
        return self.blocks.pop(0)

    def _command(self, block):
        assert block.language == "sh", f"this block is no command:\n{block.code}"
        code = self.here(block.code)
        assert not re.search(r"\bsudo\b", code), "a test changes nothing outside its folder"
        return code

    def _variables(self):
        """Keeps Doorward away from two defaults: port 8000 and Let's Encrypt."""
        settings = {}
        for file in self.folder.rglob("doorward.toml"):
            with contextlib.suppress(ValueError):
                settings |= tomllib.loads(file.read_text())
        if "acme" in settings:
            assert "DOORWARD_ACME_DIRECTORY" in self.env, "a test with [acme] must name its own directory"
        listen = {} if "listen" in settings else {"DOORWARD_LISTEN": f"127.0.0.1:{self.port(8000)}"}
        return listen | self.env
