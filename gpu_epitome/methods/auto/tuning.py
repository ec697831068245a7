"""What each effort of `auto` spends, and every number that was tuned on photographs, with what it trades.

Other modules read these as `tuning.NAME`, so that a benchmark can change one.
Lambda is the Lagrange multiplier: the squared error, in code values, that one bit is worth.
"""

from dataclasses import dataclass

from ...device import WIDEST_LANES


@dataclass(frozen=True)
class Round:
    """How hard one round searches."""

    patches: int  # that each block is compared with
    klt_steps: int
    slots: int = WIDEST_LANES  # candidates per block


@dataclass(frozen=True)
class AutoPreset:
    """One effort."""

    growth: float  # the most that the page grows by in a round
    growing: Round
    settling: Round
    rounds: int  # once the page has its size
    polishes: int
    windows: int  # large single charts tried
    sweeps: tuple[int, ...]  # over the parts of a large input: the rounds before each refit


PRESETS = {
    "fast": AutoPreset(
        growth=2.5,
        growing=Round(patches=4000, klt_steps=3),
        settling=Round(patches=5000, klt_steps=4),
        rounds=2,
        polishes=1,
        windows=0,
        sweeps=(2,),
    ),
    "normal": AutoPreset(
        growth=1.5,
        growing=Round(patches=6000, klt_steps=4),
        settling=Round(patches=8000, klt_steps=8),
        rounds=10,
        polishes=2,
        windows=4,
        sweeps=(3, 3, 3),
    ),
    "best": AutoPreset(
        growth=1.25,
        growing=Round(patches=16_000, klt_steps=6),
        settling=Round(patches=24_000, klt_steps=8, slots=32),
        rounds=32,
        polishes=4,
        windows=8,
        sweeps=(4, 4, 4, 4, 4, 4),
    ),
}

# The source
TILE = 32  # pixels a side; with three splits, the smallest block is 4
SMOOTH_EMPHASIS = 4.0  # the extra weight of error in smooth areas; it costs saving, and keeps skies free of steps
GREY_PAGE_LOSS = 0.06  # the share of the allowed error that blocks of one hue may cost, for three times the texels

# First guesses, of where to start and how fast to grow. What is measured in each round then takes over.
TYPICAL_BYTES = 0.15  # a pixel, of a photograph at about 30 dB
TYPICAL_LAMBDA = 200.0  # there
BYTES_BY_LAMBDA = 0.75  # bytes fall with this power of lambda, which gives 4 dB when they double
LEAST_TOLERANCE = 0.1  # for a guess of lambda, which must not be 0
MAP_OVER_PAGE = 8.0  # on small photographs, the ratio of bytes at which a larger page stops paying
SMALL_MAP = 25_000  # bytes; beyond, the best page grows more slowly than the map
PAGE_BY_MAP = 0.4  # and falls behind it by this power
MOST_SAMPLING = 2.5  # a sample can teach a page for an input this many times its size, and would overfit a larger one
MAP_SHARE = 0.9  # of all the bytes

# Growing the page (schedule.py, grow.py)
CHART_SIDE = 16  # texels: room to turn and shift the 4x4 and 8x8 blocks that make up most of a map
FIRST_PAGE = 0.3  # of the texels that the model expects; the rest go where the map turns out to be costly
GROWTH_DAMPING = 0.7  # a power on the growth that the model asks for, since the map shrinks as the page grows
GROWTH_WHILE_MISSING = 4  # what is asked for while the target is not met at all
GROWTH_ON_REPEATS = 1.5  # and at least, after a clear gain
CLEAR_GAIN = 0.93  # a growth that shrinks the total by this much has found real repeats, whatever the model says
WORTH_A_ROW = 0.6  # of a row of charts: wanting this much adds one
GREED = 1.3  # a chart's chance goes with this power of its benefit; the very costliest are often all alike
HALVING_WEIGHT = 2.0  # against a chart at half size, times the error that halving adds
PARENT_OVER_CHILD = 2.0  # the benefit that a chart at half size needs, over that of its best quarter
NEARLY_BUSIEST = 0.8  # of the contrast: windows of the source that count as equal

# Rival pages (schedule.py)
WINDOW_TILES = (2, 3, 4, 6, 8, 12, 16, 24, 32)  # the sides that are tried, for a period
RIVAL_PAGE = 0.7  # of the bytes to beat: a larger page would leave too little for its map
PROMISE = 1.15  # a rival may be this far behind after its first round, since later ones can make that up
SPREADING_ROUNDS = 2  # for matches to spread from where two views, or an image and an old page, agree

# Search (rounds.py, page_search.py)
INHERITED = 6  # slots: the block's own match twice, its parent's, a child's and two neighbours'
SLICES_PER_SLOT = 3  # with one, a good part of the page would give a single candidate, and the map grows by 2%
MOST_SHIFTS = 1 << 17  # whole-texel positions that a large block meets; it bounds a first round's time
MOST_PER_TEXEL = 8  # more patches of a small page would only repeat each other
SPLIT_ABOVE = 4.0  # entries' worth of error, for a node's quarters to be searched: a split adds three, and leaves some
SKIP_ABOVE = 1.5  # giving up on nodes this far behind their quarters saves a quarter of the time, for 0.5% of the map
RETRY_PERIOD = 4  # rounds; a better page or a neighbour's find can make such a node pay

# Refit (refit.py)
SWEEPS = 4  # of relaxation in one refit; the matches change before more would pay
DAMPING = 0.05  # keeps texels that few blocks read where they are
OVERSHOOT = 1.7  # of a refit, between rounds; above 2 the page would swing ever wider
MOMENTUM = 0.7  # pages and matches drift together in one direction for many rounds; following that gains 1%
COMPRESSED_OVERSHOOT = 1.4  # and no momentum: with the two above, ASTC and BC1 pages lose up to 0.5 dB

# Rate control (rate_control.py)
ROUND_PRECISION = 0.06  # of a lambda between rounds, which one launch can usually find
FINAL_PRECISION = 1e-4  # of the last, so that no bytes are spent beyond the target
AIM_MARGIN = 1.1  # times a miss: how far the aim moves back
GUARDED_LAMBDA = 100  # times the first guess: where only guards decide, lambda is this high
IMAGE_WEIGHTS = 0.1, 10  # the range of an image's say in a refit
LAYER_WEIGHTS = 1e-3, 1e3  # the range of a layer's say in the choice of matches
LEAST_LAYER_SHARE = 0.25  # of its allowed error: a layer that is further ahead loses weight no faster
BALANCE_RATE = 1.5  # a power on a layer's share; error answers less than in proportion to weight

# An entry's bits (bit_allocation.py)
ENTRY_WORDS = (2, 3, 4, 5, 6, 7, 8)
WORD_SURCHARGE = 3.0  # rounding costs less than modelled: search picks entries that round well
LARGEST_SCALE = 1.1  # of a matrix; a patch that shrinks more would alias
LARGEST_GAIN = 1.75  # more would magnify the rounding of the page
ALPHA_GAINS, ALPHA_OFFSETS = (-0.5, LARGEST_GAIN), (-64, 320)  # beyond a sample's range, so that its ends are reached
OFFSET_MARGIN = 0.03  # of the range; an offset also makes up for its patch's own mean
SHARPNESS = 2.5  # a block's squared slope along one axis is about this times its energy over its size
FAINTEST_PATCH = 12.0**2  # variance; smooth blocks use ordinary patches at a low gain
TYPICAL_ENERGY = 500  # of a block, over lambda: it stands in for a tier that the map does not use yet
RARE_MEANS, RARE_SLOPES = 0.03, 1  # per cent of blocks at either end, which the colour terms' ranges leave out

# Large inputs (large.py)
FLAT_PIXELS = 4 << 20  # up to here, everything is searched at once
PART_SIDE = 1024  # pixels: enough to fill a GPU
WINDOW_SIDE = 256  # of the sample's windows
SAMPLE_PIXELS = 2 << 20  # from which the page is learned
EVEN_SHARE = 0.3  # of the sample, which is drawn by area and not by cost
