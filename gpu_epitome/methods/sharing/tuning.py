"""Every number of the shared page that was tuned, with what it trades. Other modules read these as `tuning.NAME`.

The model of cost is reverse water-filling: a residual brings each cell's squared error down to one *water level*, and
spends no bits on a cell that lies below. That level over RATE_SLOPE is lambda. Other errors are multiples of it.
"""

from dataclasses import dataclass, replace

from ...options import Options


@dataclass(frozen=True)
class SharingPreset:
    """One effort."""

    first_keys: int  # views that are tried as the first key, of which the best is taken
    visits: int  # alignments of one image, which keeps the time linear in images
    refits: int  # of the page
    is_thorough: bool  # the blocks are chosen again as the page changes, and once their entries are rounded
    matches: int  # that each block of an image keeps of exhaustive matching with the image itself
    growths: int  # of its charts, before the last; after each, the readers' matches are passed on
    mirrors: bool  # an image's repeats are sought in its mirror image too
    block: int | None = None  # the one side that blocks with entries may have


PRESETS = {
    "fast": SharingPreset(1, visits=3, refits=1, is_thorough=False, matches=3, growths=1, mirrors=False),
    "normal": SharingPreset(1, visits=6, refits=2, is_thorough=True, matches=6, growths=2, mirrors=True),
    "best": SharingPreset(4, visits=16, refits=6, is_thorough=True, matches=16, growths=3, mirrors=True),
}


def preset_for(options: Options) -> SharingPreset:
    preset, wanted = PRESETS[options.effort], options.block
    if wanted is None:
        return preset
    nearest_side = min(PITCHES, key=lambda side: abs(side - wanted))
    return replace(preset, block=nearest_side)


# The model of cost
RATE_SLOPE = 23.0  # what a cell costs when its error grows e times
COEFFICIENT_BITS = 1.3  # and what one of its coefficients does; fitted to what the residual really takes
MODEL_SHARE = 0.87  # of a block's real cost, that the model sees: it knows nothing of shaping, or of the index
SHARE_ALONE = 0.5  # of a cell's energy, that is left for the residual when its image is factored alone
PAGE_NOISE = 0.5  # water levels: the error that a texel of the page is expected to bring, before the page is made
MODEL_CELLS = 4096  # of each image, from which the page's quality is chosen
MODEL_IMAGES = 16  # at most, that are sampled for it
ALONE_BITS = 40.0  # what a block of 16 pixels costs alone, besides its cells
ENTRY_BITS = 30.0  # and through the page, where blocks are often larger
ENTRY_SURCHARGE = 1.2  # of an entry's bits, since rounding eats into what a smaller block saves
WORD_SURCHARGE = 3.0  # of a further word in every entry; the model overrates what finer fields would save
RMS_BY_TOLERANCE = 0.6  # a tolerance bounds every cell, so their mean error is well under it

# Features
FEATURE_PITCH = 12  # texels of an octave, for each feature
FEATURE_AREA = 1 << 16  # texels; larger octaves have none, which bounds the work of matching two images
LEAST_STRENGTH = 40.0  # of a corner; weaker ones are noise
FARTHEST_MATCH = 0.7  # the distance between descriptors; unrelated ones have about 2
MOST_ZOOM = 2.5  # between two matched features, either way; a match beyond that is no seed
NEAR_MATCH = 0.25  # one that counts for a third of a perfect one, as a sign that two images show the same
HASHES = 6  # sorted lists, in which each feature meets two others
NEIGHBOURS = 6  # of an image, to which a search goes on from it

# Alignment
COARSEST_SIDE = 96  # texels; from here, KLT reaches as far as a hand shakes
GAIN_STIFFNESS = 3.0  # water levels; so a flat block keeps a gain of 1
SHIFT_STIFFNESS = 0.1  # so a flat block stays where it is
MATRIX_STIFFNESS = 60.0  # so an edge does not slide or stretch along itself, which would widen the fields
PITCHES = {8: 1, 16: 1, 32: 2, 64: 4}  # by a block's side: KLT looks at one pixel in so many
FIRST_SEEDS, LATER_SEEDS = 5, 2  # that a block tries: at the coarsest octave, and once it has parents
COARSE_STEPS, FINE_STEPS = (3, 2), (1, 1)  # of KLT, from its parents and then from its neighbours; octave 0 is slowest
REACHES = 2, 1, 1  # blocks, to the neighbours whose affines are tried, in turn
THOROUGH_OCTAVE = 2  # from here up, every seed is moved before the best is chosen
MARGIN = 0.15  # water levels, by which another affine must beat a block's own

# Key views
SPREAD_SAVING = 0.2  # of an image's cost; the search for a key's readers goes on from one that saves this much
LEAST_SAVING = 24.0  # bits, for which a block moves to a new key; less may be chance
CHART_COST = 1.15  # of its cells alone, for its border and its finer quality
CELL_BITS = 20.0  # and what each costs besides
KEY_SAVING = 0.2  # of a key's own cost, that its charts must save beyond what they cost
READER_SAVING = 0.3  # of an image's cost, or it does without the page; chance matches seem to save up to 0.26
ANCHORS = 3  # old images with which an added view is aligned

# Within one image
LEAST_AREA = 96 * 96  # pixels; a smaller image is not searched
PART_SIDE = 768  # pixels, at most, of the parts in which blocks are matched
REGION_SIDE = 32  # texels at half size; each such square gives a block one match
LOOSEST_MATCH = 0.5  # its error over the block's energy; KLT seldom makes anything of a worse one
MATCH_NOISE = 200.0  # added to both, so that a nearly flat block matches nothing
LEAST_ALONE = 120.0  # bits; a cheaper block cannot pay for an entry
CHART_NOISE = 0.2  # as PAGE_NOISE; it is lower, since the refit will take some of a chart's own noise away
REPEAT_BITS = 50.0  # what an entry costs a block, where some are merged
FOOTPRINT_SLACK = 0.3  # texels, by which a match may yet move
PASSES_ON = 2  # times, after each growth, that matches are passed to neighbours
FIRST_LOOK, LEAST_LOOKED_AT = 1 / 12, 48  # the share and the number of blocks that are matched first
LEAST_PROMISE = 0.3  # of their bits, that they must seem to save; chance matches give up to 0.25, and nothing real
LEAST_SAVING_WITHIN = 0.01  # of the image's bits, that the charts must save
READER_IMPORTANCE = 0.25  # what a chart's error counts for in each block that reads it, beside its own
CHART_DAMPING = 1.2  # readers' worth, that a chart's own pixel weighs in its refit; with less it strays too far
CHART_TRIES = 5  # of the scale, each of which codes the charts and then their readers

# The page
REFIT_STEP = 1.3  # of Jacobi's
REFIT_DAMPING = 0.02  # of one reader's weight; it keeps the texels at a chart's rim where they are
IMPORTANCE_POWER = 0.7  # how far a cell's weight follows its readers'
LEAST_IMPORTANCE = 0.02  # of a block of the page, beside the most read
WATER_LEVEL_RANGE = 4.0  # how far an image's own water level may lie from the usual one
STRIP_PIXELS = 1 << 22  # of the images that share launches
LAYOUT_BLOCKS = 1500  # of each tier, from which the fields' bits are chosen
