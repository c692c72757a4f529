"""Runs the parts of the benchmark, which print a table of Doorward's figures."""

import os
import resource
import signal
import sys
import time
import traceback
from collections.abc import Callable

import later
import options
import table
from parts import checks, idle, openid, proxy, refreshes, revocation, rules, scale, sign_ins, sockets
from servers import LOAD_CORE, cleanup

PARTS: dict[str, Callable[[], None]] = {
    "checks": checks.valid,
    "invalid": checks.invalid,
    "rules": rules.run,
    "proxy": proxy.small_answers,
    "tls": proxy.small_answers_over_tls,
    "downloads": proxy.downloads,
    # Its last row comes a minute later, during the parts that follow.
    "sign-ins": sign_ins.run,
    "start": idle.start,
    "idle": idle.wake_ups,
    "sockets": sockets.run,
    "revocation": revocation.run,
    "refreshes": refreshes.run,
    "scale": scale.run,
    "openid": openid.run,
}


def succeeds(name: str, part: Callable[[], None]) -> bool:
    """Runs a part and stops its servers. A failure is printed, and does not end the run."""
    began = time.monotonic()
    try:
        with cleanup:
            part()
    except Exception:
        traceback.print_exc()
        return False
    finally:
        print(f"{name}: {time.monotonic() - began:.0f} s", file=sys.stderr)
    return True


def main() -> None:
    if unknown := [name for name in options.PARTS if name not in PARTS]:
        sys.exit(f"There is no part {unknown[0]}. The parts are: {', '.join(PARTS)}.")
    os.sched_setaffinity(0, {LOAD_CORE})
    # The servers inherit this, and a proxy needs two files for each socket.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Python's default would leave the servers running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    table.heading()
    steps = {name: PARTS[name] for name in options.PARTS or PARTS}
    steps["late rows"] = later.finish
    try:
        failed = [name for name, step in steps.items() if not succeeds(name, step)]
    finally:
        later.cancel()
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
