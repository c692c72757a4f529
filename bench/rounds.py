"""Takes measurements in turns, so that a machine whose speed drifts treats them all alike."""

from collections.abc import Callable, Mapping

from options import QUICK, ROUNDS

Measure = Callable[[], float]


def interleave(measures: Mapping[str, Measure], rounds: int = ROUNDS) -> dict[str, list[float]]:
    """A sample of each measure from each round, after a round that warms up.

    Put the measures that will be compared next to each other. Every other round runs backwards, so
    that none of them is always first.
    """
    if not QUICK:
        for measure in measures.values():
            measure()
    samples: dict[str, list[float]] = {name: [] for name in measures}
    order = list(measures)
    for _ in range(1 if QUICK else rounds):
        for name in order:
            samples[name].append(measures[name]())
        order.reverse()
    return samples
