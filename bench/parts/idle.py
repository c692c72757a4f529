"""A server that nobody uses: its start, its memory and how often it wakes."""

import re
import time
from contextlib import suppress
from pathlib import Path

import postgres
from options import QUICK
from peers import pocketbase
from rounds import interleave
from servers import ONE_APP, Certificate, Doorward, Server
from table import AtMost, Under, compare, figure


def start() -> None:
    server = Doorward()
    peer = pocketbase()
    time.sleep(2)
    memory = [server.mebibytes()]
    figure("Memory at start", memory, "MiB", AtMost(15))
    compare("Memory at start", memory, "PocketBase", [peer.mebibytes()], "MiB", AtMost(0.75))
    took = interleave({"ours": server.restart, "peer": peer.restart})
    compare("Start to first answer", took["ours"], "PocketBase", took["peer"], "ms", AtMost(1))


def wake_ups() -> None:
    servers = {
        "SQLite": Doorward(),
        "SQLite and HTTPS": Doorward(certificate=Certificate()),
        "PostgreSQL": Doorward(postgres.settings(postgres.start()) + ONE_APP),
    }
    # Pools and threads that only a request starts must count too.
    for server in servers.values():
        assert server.verify("http://app.test/", {"Authorization": server.token()}).status == 200
    time.sleep(1 if QUICK else 5)
    seconds = 3 if QUICK else 20
    before = {name: context_switches(server) for name, server in servers.items()}
    time.sleep(seconds)
    for name, server in servers.items():
        count = sum(now - before[name].get(thread, 0) for thread, now in context_switches(server).items())
        figure(f"Wake-ups at rest, {name}", [count / seconds], "a second", Under(10))


def context_switches(server: Server) -> dict[str, int]:
    """By thread, since a thread that ends takes its count with it."""
    counts = {}
    for thread in Path(f"/proc/{server.process.pid}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):
            status = (thread / "status").read_text()
            counts[thread.name] = sum(map(int, re.findall(r"ctxt_switches:\s+(\d+)", status)))
    return counts
