"""Progress of the parts of a longer piece of work."""

from .built import Report


def part_of(report: Report, done: float, total: float, size: float = 1) -> Report:
    """For a part of this `size` that begins when `done` of `total` is done."""
    return lambda share: report((done + share * size) / total)
