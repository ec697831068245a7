"""The papers' own methods. Each is a module here with the members of `Method`, imported when it is asked for."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, Protocol, cast

from ..basics.params import Knobs, settle_params
from ..basics.progress import Report
from ..errors import OptionError
from ..options import Options
from ..search.group import Group
from .result import Built


class Method(Protocol):
    KNOBS: Knobs

    def factor(
        self, group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
    ) -> Built | None:
        """None if the target is out of reach. Over the budget, in bytes, only if nothing smaller was found."""


def _module(name: str) -> Method:
    return cast(Method, import_module(f".{name}", __package__))


def method_params(options: Options) -> dict[str, Any]:
    knobs = _module(options.method).KNOBS if options.is_papers else {}
    return settle_params(options.method, knobs, options.params)


def factor_by_paper(group: Group, options: Options, budget: float | None, report: Report) -> Built | None:
    if group.page_format and group.page_format.channels < group.channels:
        name = group.page_format.name
        raise OptionError(f"{options.method} copies every channel into its pages, and {name} has too few")
    return _module(options.method).factor(group, options, method_params(options), budget, report)
