"""The papers' own methods. Each is a module here with the members of `Method`, imported when it is asked for."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, Protocol, cast

from ..basics.params import Knobs, settle_params
from ..basics.progress import Report
from ..options import Options
from ..search.group import Group
from .result import Built


class Method(Protocol):
    KNOBS: Knobs

    def factor(
        self, group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
    ) -> Built | None:
        """None if the target is out of reach. Over the budget, in bytes, only if nothing smaller was found."""


def paper_method(name: str) -> Method:
    return cast(Method, import_module(f".{name}", __package__))


def method_params(options: Options) -> dict[str, Any]:
    knobs = paper_method(options.method).KNOBS if options.is_papers else {}
    return settle_params(options.method, knobs, options.params)
