"""What a sign-in costs, and what a flood of them does to checks and to memory."""

import time
from concurrent.futures import ThreadPoolExecutor

import argon2
import later
from load import Load, check
from options import QUICK
from peers import pocketbase
from rounds import interleave
from servers import PASSWORD, Doorward
from table import AtLeast, AtMost, TimesFaster, compare

FLOOD = 30


def run() -> None:
    server = Doorward()
    peer = pocketbase()
    time.sleep(2)
    at_start = server.mebibytes()
    peer_at_start = peer.mebibytes()
    peer.stop()

    one_at_a_time(server)
    flood(server)
    peak = server.mebibytes("VmHWM")
    compare("Peak memory in that flood", [peak], "at start + 96 MiB", [at_start + 96], "MiB", AtMost(1))

    def memory_afterwards() -> None:
        what = "Memory a minute after the flood"
        compare(what, [server.mebibytes()], "PocketBase at start", [peer_at_start], "MiB", AtMost(0.75))

    later.after(1 if QUICK else 60, memory_afterwards)


def one_at_a_time(server: Doorward) -> None:
    hasher = argon2.PasswordHasher(time_cost=3, memory_cost=65536, parallelism=4)

    def whole() -> float:
        before = server.cpu_seconds()
        server.token()
        return (server.cpu_seconds() - before) * 1000

    def bare() -> float:
        before = time.process_time()
        hasher.hash(PASSWORD)
        return (time.process_time() - before) * 1000

    cost = interleave({"whole": whole, "bare": bare})
    compare("A whole sign-in", cost["whole"], "argon2-cffi, the hash alone", cost["bare"], "ms", TimesFaster(1.3))


def flood(server: Doorward) -> None:
    load = Load(server, [check(f"Cookie: {server.cookie()}")], "alice", seconds=1)

    def flooded() -> float:
        with ThreadPoolExecutor(FLOOD) as pool:
            sign_ins = [pool.submit(server.token) for _ in range(FLOOD)]
            rate = load.rate()
            assert not all(each.done() for each in sign_ins), "the flood ended before the measurement"
            assert all(each.result() for each in sign_ins)
        return rate

    rates = interleave({"quiet": load.rate, "flooded": flooded}, rounds=3)
    compare("Checks in a flood of sign-ins", rates["flooded"], "quiet", rates["quiet"], "a second", AtLeast(0.5))
