"""Refreshes of different accounts at once, on a PostgreSQL server that is 2 ms away."""

import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import postgres
from options import EARLIER, QUICK
from rounds import interleave
from servers import API, ONE_APP, PASSWORD, Doorward, cleanup
from table import AtLeast, compare, figure

WHAT = "Refreshes of different accounts, PostgreSQL 2 ms away"
ACCOUNTS = 12
DELAY_SECONDS = 0.002
ROUND_SECONDS = 1 if QUICK else 2


def pump(source: socket.socket, target: socket.socket, delay: float) -> None:
    target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError):
        while data := source.recv(65536):
            if delay:
                time.sleep(delay)
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_RDWR)


def relay_connection(client: socket.socket, port: int) -> None:
    with client, socket.create_connection(("127.0.0.1", port)) as database:
        answers = threading.Thread(target=pump, args=(database, client, 0), daemon=True)
        answers.start()
        pump(client, database, DELAY_SECONDS)
        answers.join()


def start_relay(port: int) -> int:
    """Returns a port that leads to `port`, and adds the delay to each round trip."""
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    # Closing alone would not end a wait for the next connection.
    cleanup.callback(listener.shutdown, socket.SHUT_RDWR)

    def accept() -> None:
        with suppress(OSError):
            while True:
                client, _ = listener.accept()
                threading.Thread(target=relay_connection, args=(client, port), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    return int(listener.getsockname()[1])


class Install:
    """One node with a database of its own, and the current refresh token of each account."""

    def __init__(self, binary: str = "") -> None:
        port = start_relay(postgres.start())
        self.server = Doorward(postgres.settings(port) + ONE_APP, binary)
        admin = self.server.token()
        self.tokens = [self.add_account(admin, f"user{number}") for number in range(ACCOUNTS)]

    def add_account(self, admin: str, name: str) -> str:
        self.server.post(f"{API}/users/", admin, username=name, email=f"{name}@example.com", password=PASSWORD)
        pair = self.server.post(f"{API}/auth/login", login=name, password=PASSWORD)
        return str(pair["refresh_token"])

    def rate(self) -> float:
        """Refreshes a second, with one client for each account."""
        began = time.perf_counter()
        with ThreadPoolExecutor(ACCOUNTS) as pool:
            counts = pool.map(self.keep_refreshing, range(ACCOUNTS), [began + ROUND_SECONDS] * ACCOUNTS)
            return sum(counts) / (time.perf_counter() - began)

    def keep_refreshing(self, account: int, until: float) -> int:
        """Each token must have been stored for the next refresh to succeed."""
        count = 0
        with closing(self.server.connect()) as connection:
            while time.perf_counter() < until:
                body = json.dumps({"refresh_token": self.tokens[account]})
                connection.request("POST", f"{API}/auth/refresh", body, {"Content-Type": "application/json"})
                reply = connection.getresponse()
                text = reply.read()
                assert reply.status == 200, text
                self.tokens[account] = json.loads(text)["refresh_token"]
                count += 1
        return count


def run() -> None:
    measures = {"ours": Install().rate}
    if EARLIER:
        measures["earlier"] = Install(EARLIER).rate
    rates = interleave(measures, rounds=3)
    if EARLIER:
        compare(WHAT, rates["ours"], "the earlier binary", rates["earlier"], "a second", AtLeast(4))
    else:
        figure(WHAT, rates["ours"], "a second")
