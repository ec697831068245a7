"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import OptionError

# Paths are not checked here: the library gives the better message, and status 1.
Factored = Annotated[Path, typer.Argument(metavar="FILE", readable=False, help="An .epi file, or an export's folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Backend = Annotated[str, typer.Option(metavar="auto|cuda|opencl|cpu", help="auto prefers a working GPU.")]
Devices = Annotated[str | None, typer.Option("--device", metavar="N[,N...]", help="The GPU; of several, the first.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Threads of the cpu back end; all cores by default.")]
Memory = Annotated[str | None, typer.Option(metavar="SIZE", help="The budget for scratch buffers, such as 512M.")]
MaxPixels = Annotated[int | None, typer.Option(metavar="N", help="Refuse inputs of more pixels (268,435,456).")]


def numbers(flag: str, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise OptionError(f"{flag} takes whole numbers with commas between them, not {text!r}") from None


def compute(
    backend: str, devices: str | None, threads: int | None, memory: str | None, most: int | None
) -> dict[str, Any]:
    """As the library's keywords."""
    return {
        "backend": backend,
        "device": numbers("--device", devices),
        "threads": threads,
        "memory": memory,
        "max_pixels": most,
    }
