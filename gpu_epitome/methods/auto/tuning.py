"""What each effort of the `auto` method spends."""

from dataclasses import dataclass

from .matches import Round


@dataclass(frozen=True)
class Preset:
    growth: float  # the most that the page grows by in a round
    growing: Round
    settling: Round
    rounds: int  # once the page has its size
    polishes: int
    windows: int  # large single charts tried
    passes: tuple[int, ...]  # over the parts of a large input: the rounds before each refit


PRESETS = {
    "fast": Preset(2.5, Round(4000, 3), Round(5000, 4), rounds=2, polishes=1, windows=0, passes=(2,)),
    "normal": Preset(1.5, Round(6000, 4), Round(8000, 8), rounds=10, polishes=2, windows=4, passes=(3, 3, 3)),
    "best": Preset(
        1.25, Round(16_000, 6), Round(24_000, 8, slots=32), rounds=32, polishes=4, windows=8, passes=(4,) * 6
    ),
}
