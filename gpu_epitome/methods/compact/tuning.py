"""What each effort of the residual spends, and every number that was tuned on photographs, with what it trades.

Other modules read these as `tuning.NAME`, so that a benchmark can change one. A *scale* is a quantiser's step in
quarter octaves. Those that only the kernels use are in kernels/methods/compact/.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """One effort."""

    tiers: int = 3  # of leaves that are tried; those of 4x4 pixels save under 1% on photographs, and more on text
    tries_samples: bool = True  # in every block, which pays on drawn images
    codes_each_tier: bool = False  # by their real levels and not by an estimate, which saves 1%
    codes_each_scan: bool = False  # likewise


PRESETS = {
    "instant": Preset(tiers=2, tries_samples=False),
    "fast": Preset(),
    "normal": Preset(codes_each_tier=True),
    "best": Preset(codes_each_tier=True, codes_each_scan=True),
}

LAMBDA = 0.1  # what a bit is worth, in squared steps; from 0.06 to 0.12 makes little difference

# Shaping for the eye. At 38 dB these cost about 8% of memory at equal PSNR, and save 13% at equal SSIMULACRA 2.
SLOPE = 40  # 64 would double the step at an axis's highest frequency
# A block's step grows with a power of its activity, so that calm walls keep their grain. The larger the error that is
# allowed, the more grain is at stake: the power is 0.36 at 40 dB. Half of it would save 3%, and lose 0.006 of SSIM.
POWER_BY_RMS = 0.14
LEAST_POWER, MOST_POWER = 0.2, 0.8
CALM = 0.5  # times the target's RMS error; less activity than this makes no difference
BASE_SHARPENING = 0.125  # makes up for the blur of means that are blended again
GREY_AXIS = 0.01  # of the edges' energy, added along grey, so that an image with no edges still has sensible axes

# The largest step. Beyond it, corrections would cost more than the transform saves.
STEP_BY_MAX_ERROR = 1.4
STEP_BY_TOLERANCE = 2.0
STEP_BY_ACTIVITY = 5.0  # in a picture that meets its target with ease; finer steps in smooth blocks cost very little
SMOOTH_STEP = 0.3  # of the bound on an error; the least of that
SMOOTH_BOUND = 30  # that of 40 dB. At lower targets the share grows, or they could not be reached

# Rate control
FIRST_STEP = 2.7  # times the target's RMS error
ERROR_GROWTH = 0.26  # of the squared error's logarithm, for each scale
SIZE_GROWTH = 0.13  # of the size's logarithm, for each scale less
SAMPLE_SHARE = 1 / 8  # of an image's blocks, on which its scale is first sought
LEAST_SAMPLE = 24  # blocks
SAMPLE_TRIES = 3
TRIES = 20  # at most; three or four are usual
SLACK = 0.006  # of the allowed error or size, that may stay unspent
STRIP_PIXELS = 1 << 21  # small images share their launches, up to this many
