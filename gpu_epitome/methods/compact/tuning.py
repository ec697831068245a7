"""What each effort of the compact form spends, and every number that was tuned on photographs, with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """One effort."""

    has_entries: bool  # `auto` finds them, at the same effort
    lessons: int  # passes over a sample, each of which improves the tables and the price
    sample_tiles: int  # at most
    sample_share: float  # of the tiles, at most
    tries: int  # windows that are tried with every vector, for each tap
    beam: int
    price_slack: float  # a search at a price this many times off the right one is not repeated


PRESETS = {
    "instant": Preset(
        has_entries=False, lessons=3, sample_tiles=128, sample_share=0.1, tries=2, beam=1, price_slack=1.8
    ),
    "fast": Preset(has_entries=True, lessons=4, sample_tiles=256, sample_share=0.3, tries=3, beam=1, price_slack=1.5),
    "normal": Preset(has_entries=True, lessons=10, sample_tiles=1024, sample_share=1, tries=3, beam=8, price_slack=1.2),
    "best": Preset(has_entries=True, lessons=30, sample_tiles=2048, sample_share=1, tries=4, beam=16, price_slack=1.1),
}

# The price
FIRST_PRICE = 0.6  # times the squared error that a pixel is allowed
PRICE_STRIDE = 4.0  # the most that one lesson moves it by; lists that were found at one price say little of a far one
ROUGH_LESSONS = 2  # without entries, to find the price at which they are then chosen
PRICE_WITH_ENTRIES = 1.2  # over that: they leave less error where no tap pays
EP = 1.0
DEBUG = False
LEAST_SAMPLE = 24  # tiles
SEARCHES = 3  # of all the tiles, at most
BUILD_TRIES = 8
AIM_MARGIN = 1.5  # times a miss: how far the aim moves back, and by this much more with each try
BUDGET_SLACK = 0.01  # of a budget, that may stay unspent
TOLERANCE_SHARE = 0.5  # of a tolerance's squared error, which cells have on average

# Smooth areas
EMPHASIS = 1.0  # the extra weight of their error, for the taps; it costs memory, and keeps grain
ENTRY_EMPHASIS = 1.0  # and for the entries
CALM_VARIANCE = 40.0  # of a cell that gets half of that
BASE_SHARPENING = 0.125  # makes up for the blur of means that are blended again
SMOOTH_VARIANCE = 60.0  # of the pixels under a texel of the base, which then half counts as smooth
FLAT_SLOPE = 1.0  # code values from one texel to the next; a gentler slope leaves no step that shows
GRADIENT_SHARE = 0.45  # of the area, from which entries get a base; it adds up to a tenth to the memory

# Entries and large taps
ENTRY_KNEE = 20.0  # bits: the error of a cell beyond which taps are cheaper than a better entry; see prices.h
LARGE_KNEE = 20.0  # the same for a large tap
LEAST_SAVING = 18.0  # bits: a large tap's own 16, and its share of the counts
TAPS_FOR_A_TABLE = 600  # a tier with fewer does not pay for its table
FEW_TAPS = 0.3  # of the bytes; with no more than that, the default form may be smaller, and is tried too
SMALL_AREA = 1 << 14  # pixels; so it is up to here, where a table is a large part of the whole

# Tables
LARGE_PAGE_STEP = 1.0
MOMENTUM = 0.6
IDLE_SHARE = 0.025
SPLIT = 1.13
SPLIT_POWER = 1
ENOUGH_TAPS = 2000
PAGE_STEP = 3.0  # of a step of least squares
VECTOR_STEP = 1.0
PAGE_DAMPING = 0.05  # of a texel's mean weight; it keeps those that few taps read where they are
VECTOR_DAMPING = 0.01
LEAST_GAIN = 0.65  # of a cell's first vector, in roots of the price
