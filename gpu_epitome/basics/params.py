"""A method's own knobs, as `--param` gives them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ..errors import OptionError

Knobs = Mapping[str, tuple[Any, Callable[[str, Any], Any]]]  # name: (default, check)
_SWITCHES = {"1": True, "true": True, "on": True, "yes": True, "0": False, "false": False, "off": False, "no": False}


def switch(name: str, value: Any) -> bool:
    if str(value).lower() not in _SWITCHES:
        raise OptionError(f"{name} must be on or off, not {value!r}")
    return _SWITCHES[str(value).lower()]


def chosen_or(check: Callable[[str, Any], Any]) -> tuple[str, Callable[[str, Any], Any]]:
    """A knob that is None while it is left at `auto`, for the encoder to choose."""
    return "auto", lambda name, value: None if value == "auto" else check(name, value)


def _typed(value: Any) -> Any:
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value


def settle_params(method: str, knobs: Knobs, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every knob's value, checked."""
    for name in given:
        if name not in knobs:
            known = f"it has {', '.join(knobs)}" if knobs else "it has none"
            raise OptionError(f"method {method} has no param {name!r}; {known}")
    return {name: check(name, _typed(given.get(name, default))) for name, (default, check) in knobs.items()}
