"""How a long step says how far it has come."""

from collections.abc import Callable

Report = Callable[[float], None]  # takes the share of a step's work that is done


def silent(share: float) -> None:
    """For a step that nobody watches."""


def part_of(report: Report, done: float, total: float, size: float = 1) -> Report:
    """For a part of this `size` that begins when `done` of `total` is done."""
    return lambda share: report((done + share * size) / total)
