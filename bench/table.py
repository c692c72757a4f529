"""Prints the figures as a Markdown table, each row as soon as it is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, quantiles


@dataclass
class Target:
    bound: float

    def is_met(self, value: float) -> bool:
        raise NotImplementedError


class AtMost(Target):
    def is_met(self, value: float) -> bool:
        return value <= self.bound

    def __str__(self) -> str:
        return f"≤ {self.bound:,g}"


class Under(Target):
    def is_met(self, value: float) -> bool:
        return value < self.bound

    def __str__(self) -> str:
        return f"< {self.bound:,g}"


class AtLeast(Target):
    def is_met(self, value: float) -> bool:
        return value >= self.bound

    def __str__(self) -> str:
        return f"≥ {self.bound:,g}"


class TimesFaster(AtLeast):
    """Turns a comparison round: its ratio is the peer's cost over ours."""


def heading() -> None:
    _row("What", "Doorward", "Peer", "Ratio (quartiles)", "Target")
    _row(*["---"] * 5)


def figure(what: str, samples: Sequence[float], unit: str, target: Target | None = None) -> None:
    """A row for the median of something that has no peer."""
    _row(what, _amount(samples, unit), "", "", _verdict(median(samples), target))


def compare(
    what: str, ours: Sequence[float], peer: str, theirs: Sequence[float], unit: str, target: Target | None = None
) -> None:
    """A row for the median of the ratios, each of which is ours over the peer's in one round."""
    is_inverse = isinstance(target, TimesFaster)
    ratios = [their / our if is_inverse else our / their for our, their in zip(ours, theirs, strict=True)]
    ratio = f"{_number(median(ratios))}×"
    if is_inverse:
        ratio += " faster"
    if len(ratios) > 1:
        lower, _, upper = quantiles(ratios, method="inclusive")
        ratio += f" ({_number(lower)} to {_number(upper)})"
    _row(what, _amount(ours, unit), f"{peer}: {_amount(theirs, unit)}", ratio, _verdict(median(ratios), target))


def _verdict(value: float, target: Target | None) -> str:
    if target is None:
        return ""
    return str(target) if target.is_met(value) else f"{target}, **missed**"


def _amount(samples: Sequence[float], unit: str) -> str:
    space = "" if unit.startswith("%") else " "
    return f"{_number(median(samples))}{space}{unit}".strip()


def _number(value: float) -> str:
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def _row(*cells: str) -> None:
    # One write, since a row can also come from another thread.
    print(f"| {' | '.join(cells)} |\n", end="", flush=True)
