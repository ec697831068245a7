"""First guesses: how a photograph's bytes go with lambda, and its page with its map.

They only say where to start and how fast to grow. What is really measured in each round then takes over.
"""

from . import tuning


def bytes_at(rd_lambda: float, pixels: float) -> float:
    return pixels * tuning.TYPICAL_BYTES * (tuning.TYPICAL_LAMBDA / max(rd_lambda, 1)) ** tuning.BYTES_BY_LAMBDA


def lambda_for(budget: float, pixels: float) -> float:
    return tuning.TYPICAL_LAMBDA * (tuning.TYPICAL_BYTES * pixels / max(budget, 1)) ** (1 / tuning.BYTES_BY_LAMBDA)


def page_bytes_for(map_bytes: float, sampling: float) -> float:
    """The page that suits a map. `sampling` is the input's size over that of the sample that it is learned from."""
    lag = (max(map_bytes, 0) / tuning.SMALL_MAP) ** tuning.PAGE_BY_MAP
    return map_bytes / tuning.MAP_OVER_PAGE / max(1, sampling / tuning.MOST_SAMPLING, lag)
