"""What each effort of the compact form spends, and every number that was tuned on photographs, with what it trades.

Other modules read these as `tuning.NAME`, so that a benchmark can change one.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """One effort."""

    has_entries: bool  # `auto` finds them, at the same effort
    lessons: int  # passes over a sample, each of which improves the tables and the price
    sample_tiles: int  # at most
    sample_share: float  # of the tiles, at most
    tries: int  # windows that are tried with every vector, for each tap
    beam: int  # lists that a cell keeps; 6 save 5% over 1, and 16 save 1% more
    price_slack: float  # a search at a price this many times off the right one is not repeated
    least_sample: int = 24  # tiles. With 12 and two lessons, 256x256 pixels take 2% more memory and a third less time
    page_damping: float = 0.05  # of a texel's mean weight; it holds those that few taps read, as in a small sample


PRESETS = {
    "instant": Preset(
        False,
        lessons=2,
        sample_tiles=192,
        sample_share=0.15,
        tries=2,
        beam=1,
        price_slack=1.8,
        least_sample=12,
        page_damping=0.5,
    ),
    "fast": Preset(True, lessons=4, sample_tiles=256, sample_share=0.3, tries=3, beam=2, price_slack=1.5),
    "normal": Preset(True, lessons=20, sample_tiles=400, sample_share=1, tries=3, beam=10, price_slack=1.2),
    "best": Preset(True, lessons=40, sample_tiles=2048, sample_share=1, tries=4, beam=16, price_slack=1.1),
}

# The price
FIRST_PRICE = 1.2  # times the squared error that a pixel is allowed
PRICE_STRIDE = 4.0  # the most that one lesson moves it by; lists that were found at one price say little of a far one
GUARDED_PRICE = 1.0  # times the squared error that a tolerance allows a pixel; see dearest_price
TOLERANCE_BY_MAX_ERROR = 0.45  # the largest of a cell's errors is a little over twice their RMS
MANY_TAPS = 2.5  # a cell. Lessons are then slow, and each teaches more, so about half of them will do
FEWEST_LESSONS = 4
SEARCHES = 3  # of all the tiles, at most

# Smooth areas
EMPHASIS = 5.2  # the extra weight of their error; it keeps grain, for about 3% of the memory
CALM_VARIANCE = 100.0  # of a cell that gets half of that
BASE_SHARPENING = 0.125  # makes up for the blur of means that are blended again
SMOOTH_VARIANCE = 60.0  # of the pixels under a texel of the base, which then half counts as smooth
FLAT_SLOPE = 1.0  # code values from one texel to the next; a gentler slope leaves no step that shows
GRADIENT_SHARE = 0.45  # of the area, from which entries get a base; it adds up to a tenth to the memory

# Entries
# Lessons without them find the price at which they are then chosen. A smaller sample misjudges it by half.
ROUGH = Preset(False, lessons=3, sample_tiles=256, sample_share=0.5, tries=2, beam=1, price_slack=1.8)
PRICE_WITH_ENTRIES = 1.1  # over that: they leave less error where no tap pays
# Times the first price; most images end under 2. One that needs hardly any taps would go far higher, and its entries
# would then leave a thin error everywhere, which taps mend badly. It is held here, and the default form is tried too.
EASY_PRICE = 3.0
ENTRY_PRICE = 0.65  # of the taps' price, since entries weigh smooth areas less
ENTRY_EMPHASIS = 0.5  # grain is cheaper to keep with taps
ENTRY_KNEE = 17.0  # bits: the error of a cell beyond which taps are cheaper than a better entry; see prices.h
MORE_ROUNDS = 1.3  # times the default form's; they are quicker, since blocks are larger
FEW_TAPS = 0.15  # of the bytes; with no more than that, the default form may be smaller, and is tried too
SMALL_AREA = 1 << 14  # pixels; so it is up to here, where a table is a large part of the whole

# Taps of larger blocks
LARGE_KNEE = 15.0  # bits, as for entries
LEAST_SAVING = 16.0  # bits, that such a tap must save the cells
TAPS_FOR_A_TABLE = 100  # a tier with fewer does not pay for its table
TAPS_FOR_A_TABLE_WITH_ENTRIES = 1500  # which have drawn most of what such a tap could

# Tables
TYPICAL_CELLS = 512  # of a sample, from which the first vectors get their colours
SCATTER = 0.618034  # their step: the golden section spreads them evenly, and never falls into step with the tiles
FAINT_ENERGY = 1 / 16  # added to a pixel's, so that the few cells of an otherwise flat image still count
ORDINARY_CELLS = 0.95  # the share whose residual counts in full towards the first vectors
LEAST_GAINS = 0.2, 0.37, 0.5  # of each tier's weakest vector at first, in roots of the price
LEAST_STEP = 1.5  # from one strength to the next, where the residual is too weak to spread them further
MAIN_REACH = 1.5  # the strongest vector along the principal colour, over the residual's RMS there
HUE_VECTORS, HUE_REACH = 2, 1.0  # along the second colour; alpha takes one of them
ALPHA_VECTORS, ALPHA_REACH = 3, 4.0  # alpha's residual lies in the few cells of an edge, far above its RMS
PAGE_STEP = 3.0  # steps of least squares. Taps are chosen to fit the page as it is, so one step would only creep
MOMENTUM = 0.6  # for the same reason; the two gain 7%
LARGE_PAGE_STEP = 1.0  # a magnified page's finest detail is not measured, and would grow without bound
VECTOR_DAMPING = 0.01
IDLE_SHARE = 0.025  # of the taps: a vector with fewer is put to other use
ENOUGH_TAPS = 2000  # to tell that
TWINS = 1.13  # a vector is split into one this many times stronger, and one as much weaker
FOLLOWING = 0.3  # a power on the vectors' strength, by which the stronger ones follow the price less
