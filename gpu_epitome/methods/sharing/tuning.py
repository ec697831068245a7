"""Every number of the shared page that was tuned, with what it trades. Other modules read these as `tuning.NAME`.

A *knee* is the error of a cell from which taps pay (kernels/methods/prices.h). It stands for the price, and other
errors are given as multiples of it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """One effort."""

    first_keys: int  # views that are tried as the first key, of which the best is taken
    refits: int  # of the page
    within: bool = False  # a single image tries a page too, which triples its time and seldom wins


PRESETS = {"fast": Preset(1, refits=2), "normal": Preset(3, refits=3), "best": Preset(8, refits=4, within=True)}

# The model of cost
KNEE_BITS = 23.0  # what a cell costs when its error grows e times: a tap of 16 bits halves it
SHARE_ALONE = 0.5  # of a cell's energy, that is left for taps when its image is factored alone
PAGE_NOISE = 0.5  # knees: the error that a texel of the page is expected to bring, before the page is made
MODEL_CELLS = 4096  # of each image, from which the page's quality is chosen
KNEE_IMAGES = 16  # at most, that are sampled for it
ALONE_BITS = 40.0  # what a block of 16 pixels costs alone, besides its cells
ENTRY_BITS = 30.0  # and through the page, where blocks are often larger
ENTRY_PRICE = 1.5  # of an entry's bits: rounding and the costs of sparse taps eat into what a smaller block saves
TAP_PRICE = 2.0  # the first guess at the taps' price, over the model's: calm areas weigh more there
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
GAIN_STIFFNESS = 3.0  # knees; so a flat block keeps a gain of 1
SHIFT_STIFFNESS = 0.1
MATRIX_STIFFNESS = 60.0  # so an edge does not slide or stretch along itself, which would widen the fields
MARGIN = 0.15  # knees, by which another affine must beat a block's own

# Key views
MOST_VISITS = 16  # alignments of one image, which keeps the time linear in images
SPREAD_SAVING = 0.05  # of an image's cost; the search for a key's readers goes on from one that saves this much
LEAST_SAVING = 24.0  # bits, for which a block moves to a new key; less may be chance
CHART_COST = 1.15  # of its cells alone, for its border and its finer quality
CELL_BITS = 20.0  # and what each costs besides
SCRAP_BITS = 60.0  # more for a cell that one image adds for itself, since that breaks up its large blocks
KEY_SAVING = 0.2  # of a key's own cost, that its charts must save beyond what they cost
READER_SAVING = 0.07  # of an image's cost, without which it does without the page
LEAST_GAIN = 1.03  # that the model must expect, for the page to be made
CLEAR_GAIN = 1.35  # if the model expects less, the images are factored without sharing too, and the smaller is kept
PART_SIDE = 64  # pixels, of the parts of one image that are taken as views; 128 saves a little less
MOST_AREA_IN_PARTS = 1 << 21  # pixels; each part has launches of its own
ANCHORS = 3  # old images with which an added view is aligned

# Images that share no page
LEAST_AREA_APART = 1 << 16  # pixels; a smaller image cannot pay for a small page and tables of its own
FIXED_SHARE = 0.08  # of the bytes; if those pages and tables take more, one set for all is tried too

# The page
REFIT_STEP = 1.5  # of Jacobi's; more than 1 undoes some of the bilinear blur
REFIT_DAMPING = 0.02  # of one reader's weight; it keeps the texels at a chart's rim where they are
IMPORTANCE_POWER = 0.7  # how far a cell's weight follows its readers'
PAGE_MARGIN = 0.03  # dB, so that an exact copy needs no table of taps
MOST_PAGE_LEAD = 20.0  # dB, by which the page may be finer than its readers' target
KNEE_RANGE = 4.0  # how far an image's own knee may lie from the usual one
BATCH_PIXELS = 1 << 22  # of the images that share launches
LAYOUT_BLOCKS = 1500  # of each tier, from which the fields' bits are chosen
