"""What a release promises: its names, keywords and flags, and that its files decode as they did.

Run this file to rewrite frozen/public.txt, whose history then shows each change to the surface.
"""

import dataclasses
import inspect
import json
import subprocess
import sys

import pytest
import typer
from freeze import CHECKSUMS, FROZEN, checksum

import gpu_epitome as ge
from gpu_epitome.cli.commands import app

PUBLIC = FROZEN / "public.txt"


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self":
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"{name}({'' if parameter.kind >= parameter.KEYWORD_ONLY else f'{place}: '}{parameter.name}{default})"


def members(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif inspect.ismodule(thing):
        for member in thing.__all__:
            yield from members(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield from (f"{name} is {base.__name__}" for base in thing.__mro__[1:-3])
    elif inspect.isclass(thing):
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        for member in {*fields, *(member for member in dir(thing) if not member.startswith("_"))}:
            yield from members(f"{name}.{member}", getattr(thing, member, None))


def flags(name, command):
    yield from (f"{name} {flag}" for parameter in command.params for flag in parameter.opts)
    for part, subcommand in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {part}", subcommand)


def surface():
    image = ge.load(FROZEN / "stored.epi").images[0]
    found = [members("ge", ge), members("image", type(image)), members("image.worst", type(image.worst))]
    found.append(parameters("ge.Collection", ge.Collection))  # the one class that users call
    return {line for lines in (*found, flags("gpu-epitome", typer.main.get_command(app))) for line in lines}


def test_the_public_surface_is_the_listed_one():
    assert surface() == set(PUBLIC.read_text().splitlines()), "run this file, and give any break an upgrade step"


@pytest.mark.parametrize("backend", ["cpu", "opencl"])
def test_frozen_files_decode_as_they_did(backend):
    promised = json.loads(CHECKSUMS.read_text())
    assert set(promised) >= {path.name for path in FROZEN.glob("*.epi")}  # test_set.py and test_fractal.py have more
    if backend == "opencl":  # each kind of page is a compile, and PoCL's are slow
        promised = {name: value for name, value in promised.items() if name.endswith(("auto.epi", ".epz"))}
    try:
        found = {name: checksum(ge.load(FROZEN / name, backend=backend)) for name in promised}
    except ge.DeviceError as error:
        pytest.skip(str(error))
    assert found == promised


@pytest.mark.parametrize("name", sorted(path.name.removesuffix("-export") for path in FROZEN.glob("*-export")))
def test_frozen_exports_decode_as_their_files_do(name):
    assert checksum(ge.load(FROZEN / f"{name}-export")) == json.loads(CHECKSUMS.read_text())[name]


def test_help_loads_nothing_heavy():
    script = "import sys, gpu_epitome.cli; print({'numpy', 'PIL', 'distributed'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize(
    ("modules", "line", "extra"),
    [
        ("distributed", "batch {0} -o out", "batch"),
        ("ispc_texcomp", "factor {0} -o x.epi --texture bc1", "textures"),
        ("av", "compress {0} -o x.epz --codec predictive", "h264"),
        ("skimage", "factor {0} -o x.epi --metrics", "metrics"),
        ("pyopencl", "factor {0} -o x.epi --backend opencl", "opencl"),
        ("cupy", "factor {0} -o x.epi --backend cuda", "cuda13"),
    ],
)
def test_a_missing_part_names_its_extra(tmp_path, modules, line, extra):
    script = f"import sys; sys.modules[{modules!r}] = None; from gpu_epitome.cli import main; main()"
    words = [word.format(FROZEN / "auto.epi-export" / "epitome-0.png") for word in line.split()]
    done = subprocess.run([sys.executable, "-c", script, *words], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert f"gpu-epitome[{extra}]" in done.stderr


if __name__ == "__main__":
    PUBLIC.write_text("".join(f"{line}\n" for line in sorted(surface())))
