"""A GPU's driver does not survive a fork: its threads and its contexts stay in the parent, and a call would hang."""

import os

from ..errors import DeviceError

SPAWN = "start workers with multiprocessing's spawn method, or use the cpu back end"
_started_in: dict[str, int] = {}


def claim(driver: str) -> None:
    """Note that this process uses `driver`, or refuse if it was forked from one that did."""
    if _started_in.setdefault(driver, os.getpid()) != os.getpid():
        raise DeviceError(f"{driver} cannot be used in a process forked from one that has used it; {SPAWN}")


def disclaim(driver: str) -> None:
    """It found no hardware, so a fork has nothing to lose."""
    _started_in.pop(driver, None)
