"""Every file of kernels, and constants with which each compiles."""

from gpu_epitome.device.source import KERNELS

ALL_FILES = sorted(path.relative_to(KERNELS).with_suffix("").as_posix() for path in KERNELS.rglob("*.c"))
DEVICE_FILES = [name for name in ALL_FILES if not name.endswith("_host")]

USUAL = {"DEPTH": 8, "COLOURS": 3, "PAGE_COLOURS": 1, "ALPHA": 0, "OUT_ALPHA": 0, "PREMULTIPLIED": 0}
USUAL |= {"KEEPS_NUMBERS": 0, "TERMS": 6, "METRIC": 0, "UPRIGHT": 0, "SIZE": 8}
WIDEST = USUAL | {"DEPTH": 16, "PAGE_COLOURS": 3, "ALPHA": 1, "OUT_ALPHA": 1, "PREMULTIPLIED": 1, "METRIC": 1}
WIDEST |= {"SHARED": 1}


def constants_for(name, constants=USUAL):
    if name in ("search/match", "search/match_pruned", "metrics/measure"):
        return constants | {"CHANNELS": 3 + constants["ALPHA"]}
    if name.startswith("resident/"):
        kinds = [USUAL] if constants == USUAL else [USUAL, constants]
        each = {f"{key}_{n}": value for n, kind in enumerate(kinds) for key, value in ({"SHARED": 0} | kind).items()}
        result = {"RESULT_CHANNELS": 3 + constants["ALPHA"], "RESULT_DEPTH": constants["DEPTH"]}
        return (
            each
            | result
            | {"MOST_CHANNELS": 3 + constants["ALPHA"]}
            | {"KINDS": len(kinds), "FILTERS": constants["ALPHA"]}
        )
    return constants
