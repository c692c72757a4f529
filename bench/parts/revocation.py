"""What a second node adds to a call that revokes a key, and whether that node then refuses it."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

import postgres
from options import QUICK
from servers import ONE_APP, Doorward
from table import AtMost, Under, figure

CALLS = 3 if QUICK else 20
PAUSES = 1 if QUICK else 3
# For how long a node trusts its cache.
TRUST_MS = 1000


def run() -> None:
    settings = postgres.settings(postgres.start()) + ONE_APP
    node = Doorward(settings)
    token = node.token()
    alone = median(revoke(node, token, cached_key(node, token, node)[0]) for _ in range(CALLS))
    figure("Revoking a key, one node", [alone], "ms")

    other = Doorward(settings)
    allowed = 0
    healthy = []
    for _ in range(CALLS):
        key_id, key = cached_key(node, token, other)
        healthy.append(revoke(node, token, key_id))
        allowed += is_allowed(other, key)
    figure("What a healthy second node adds to that", [median(healthy) - alone], "ms", Under(300))
    figure("The same, in the slowest call", [max(healthy) - alone], "ms", Under(300))

    stalled = []
    for _ in range(PAUSES):
        key_id, key = cached_key(node, token, other)
        with paused(other):
            stalled.append(revoke(node, token, key_id))
        allowed += is_allowed(other, key)
    figure("What a paused second node adds", [median(stalled) - alone], "ms", AtMost(TRUST_MS))
    figure(f"Of {CALLS + PAUSES} revoked keys, those that it allowed after the reply", [allowed], "", AtMost(0))


def cached_key(node: Doorward, token: str, user: Doorward) -> tuple[str, str]:
    """A new key that `user` allows without asking the database."""
    key_id, key = node.new_key(token)
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        before = user.lookups()
        if is_allowed(user, key) and user.lookups() == before:
            return key_id, key
        time.sleep(0.02)
    raise TimeoutError("the node does not cache a new key")


def revoke(node: Doorward, token: str, key_id: str) -> float:
    """The milliseconds that the call takes."""
    began = time.perf_counter()
    node.revoke_key(token, key_id)
    return (time.perf_counter() - began) * 1000


def is_allowed(node: Doorward, key: str) -> bool:
    status = node.verify("http://app.test/", {"X-API-Key": key}).status
    # A node that was paused answers 503 until it has read the change log.
    assert status in (200, 401, 503), status
    return status == 200


@contextmanager
def paused(node: Doorward) -> Iterator[None]:
    node.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        node.process.send_signal(signal.SIGCONT)
