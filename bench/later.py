"""Lets a part take its last measurement after a long wait, while the next parts run."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event

from servers import cleanup

_threads = ThreadPoolExecutor()
_pending: list[Future[None]] = []
_cancelled = Event()


def after(seconds: float, measure: Callable[[], None]) -> None:
    """The part's servers stay up until then, so they must be idle."""
    servers = cleanup.pop_all()

    def wait_and_measure() -> None:
        with servers:
            if not _cancelled.wait(seconds):
                measure()

    _pending.append(_threads.submit(wait_and_measure))


def finish() -> None:
    """Waits for the measurements, and raises the error of one that failed."""
    for measurement in _pending:
        measurement.result()


def cancel() -> None:
    _cancelled.set()
    _threads.shutdown()
