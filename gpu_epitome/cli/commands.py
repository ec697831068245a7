"""The list of commands, and the line and status that each kind of failure gets."""

import sys
from typing import Annotated

import typer

from ..errors import EpitomeError, OptionError, cause
from .batch import batch
from .compress import compress
from .demo import demo
from .doctor import doctor
from .edit import edit
from .export import export
from .factor import factor
from .info import info
from .model import model
from .output import complain, standard_streams
from .reconstruct import reconstruct
from .view import view

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (demo, factor, model, reconstruct, info, view, export, batch, compress, doctor):
    app.command()(command)
app.add_typer(edit, name="edit")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"gpu-epitome {version('gpu-epitome')}", flush=True)
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Factor what repeats in images into a small epitome and a transform map that a shader reads directly."""


@standard_streams()
def run() -> None:
    try:
        app(prog_name="gpu-epitome")
    except EpitomeError as error:
        complain("error", str(error))
        sys.exit(2 if isinstance(error, OptionError) else 1)
    except OSError as error:  # from a mere look at a path: one that is too long, or in another user's folder
        complain("error", f"{error.filename}: {cause(error)}" if error.filename else cause(error))
        sys.exit(1)
    except MemoryError:
        complain("error", "there is not enough memory")
        sys.exit(1)
