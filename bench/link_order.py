"""Prints a linker script that puts the code of a start and of a warm request side by side.

Linux maps a program in windows of 64 KiB, so one function that runs makes its neighbours resident too. The script
names functions without their hashes. A name that no longer exists does no harm, and only that saving is lost.
"""

import re
import subprocess
import time
from bisect import bisect_left
from itertools import accumulate

from options import BINARY
from peers import nginx
from servers import ONE_APP, Doorward, cleanup

# A shorter name covers more functions, and outlasts more changes. It may take in this many bytes that do not run.
MOST_WASTE = 1024
RUST_SYMBOL = re.compile(r"(_ZN.*)17h[0-9a-f]{16}E")
END_OF_SEGMENT = re.compile(r"(?<=[a-z])(?=\d|\.\.|\$)")

SCRIPT = """\
/* Made by scripts/link-order. Do not edit. */
SECTIONS {{
  .text.warm : {{
    *(.text._R*)
    *({patterns})
  }}
}} INSERT BEFORE .text;"""


def functions_that_run() -> set[str]:
    server = Doorward(f"{ONE_APP}upstream = 'http://127.0.0.1:{nginx('return 200 hello;').port}'")
    token = server.token()
    _, key = server.new_key(token)
    credentials = [{"Cookie": server.cookie()}, {"Authorization": token}, {"X-API-Key": key}]

    callgrind = ["valgrind", "--tool=callgrind", "--demangle=no", "--compress-strings=no", "--callgrind-out-file=calls"]
    server.command = [*callgrind, *server.command]
    server.restart()
    for headers in credentials * 2:
        assert server.verify("http://app.test/", headers).status == 200
        assert server.send("GET", "/", None, headers)[1] == b"hello"
    # The first clean-up comes after five seconds.
    time.sleep(8)
    server.stop()
    calls = (server.folder / "calls").read_text()
    return set(re.findall(r"^fn=([^'\n]+)", calls, re.MULTILINE))


def function_sizes() -> dict[str, int]:
    listing = subprocess.check_output(["nm", "--print-size", BINARY], text=True)
    functions = re.findall(r"^\w+ (\w+) [tT] (_ZN\S+)$", listing, re.MULTILINE)
    assert functions, f"{BINARY} has no symbols"
    return {name: int(size, 16) for size, name in functions}


def covering_prefixes(warm: set[str], sizes: dict[str, int]) -> list[str]:
    cold = sorted(sizes.keys() - warm)
    bytes_before = [0, *accumulate(sizes[name] for name in cold)]

    def waste(prefix: str) -> int:
        first = bisect_left(cold, prefix)
        end = bisect_left(cold, prefix + "~")
        return bytes_before[end] - bytes_before[first]

    prefixes = set()
    for symbol in filter(None, map(RUST_SYMBOL.match, warm)):
        name = symbol[1]
        shorter = (name[: end.start()] for end in END_OF_SEGMENT.finditer(name))
        cheap = (prefix for prefix in shorter if waste(prefix) <= MOST_WASTE)
        prefixes.add(next(cheap, f"{name}17h"))
    return sorted(prefixes)


def main() -> None:
    with cleanup:
        warm = functions_that_run()
    prefixes = covering_prefixes(warm, function_sizes())
    # The first star takes in `unlikely.`, which the compiler puts before the names of cold functions.
    patterns = "".join(f"\n      .text.*{prefix}*" for prefix in prefixes)
    print(SCRIPT.format(patterns=patterns))


if __name__ == "__main__":
    main()
