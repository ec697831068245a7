"""Other processors, systems and compilers than this machine's."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from kernel_files import ALL_FILES, constants_for
from samples import python, succeeds

from gpu_epitome.device.compiler import FLAGS, HASTY_FLAGS
from gpu_epitome.device.cpu import with_host_entries
from gpu_epitome.device.isa import processor
from gpu_epitome.device.source import KERNELS, load_source

TESTS = str(Path(__file__).parent)
ONE_LANE = ("decode/compact_filter", "legacy/taps_host", "resident/points")  # these are never compiled with more


@pytest.mark.parametrize(
    ("target", "cpu", "lanes"),
    [
        ("aarch64-linux-gnu", "baseline", 4),
        ("aarch64-macos", "baseline", 4),
        ("x86_64-windows-gnu", "baseline", 4),
        pytest.param("x86_64-linux-gnu", "sapphirerapids", 16, marks=pytest.mark.thorough),
        pytest.param("x86_64-linux-gnu", "skylake_avx512", 16, marks=pytest.mark.thorough),
    ],
)
def test_every_kernel_compiles_for_other_systems(tmp_path, target, cpu, lanes):
    pytest.importorskip("ziglang")
    files = []
    for name in ALL_FILES:
        shape = {"LANES": 1 if name in ONE_LANE else lanes, "WIDEST_TEAM": 1, "BACKEND_CPU": 1}
        source = load_source(name, shape | constants_for(name))
        files.append(tmp_path / f"{name.replace('/', '-')}.c")
        files[-1].write_text(with_host_entries(source))
    flags = [flag for flag in FLAGS if flag not in ("-shared", "-O2", "-w")]
    strict = ["-O0", "-g0", "-fno-sanitize=all", "-Werror=implicit-function-declaration"]
    line = [sys.executable, "-m", "ziglang", "cc", "-target", target, f"-mcpu={cpu}", *flags, *strict, "-c"]
    for file in files:
        done = subprocess.run([*line, file, "-o", file.with_suffix(".o")], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("*.o"))) == len(ALL_FILES) > 40


@pytest.mark.parametrize(("isa", "lanes"), [("baseline", 4), *[("avx2", 8)] * ("avx2" in processor().features)])
def test_a_lesser_instruction_set_gives_the_same_matches_and_meets_a_target(isa, lanes, request):
    job = f"""
import gpu_epitome as ge
from gpu_epitome.device.cpu import CpuDevice
from samples import photo, psnr
from test_match import assert_same, oracle
assert CpuDevice().lanes == {lanes}
image, source = photo(height=32, width=40), photo("chelsea", 41, 53)
assert_same(ge.match_blocks(image, source, backend="cpu"), oracle(image, source, 8, 8))
for compact in (True, False):
    factoring = ge.factor(photo(), psnr=33, effort="fast", compact=compact, backend="cpu")
    assert psnr(photo(), factoring.reconstruct()) >= 33 and factoring.saving > 4
"""
    flags = HASTY_FLAGS if isa == "baseline" and not request.config.getoption("--thorough") else ()
    succeeds(python(job, GPU_EPITOME_ISA=isa, GPU_EPITOME_CFLAGS=" ".join(flags), PYTHONPATH=TESTS))


@pytest.mark.parametrize(("variable", "value"), [("GPU_EPITOME_ISA", "avx3"), ("CC", 'gcc "-O2')])
def test_a_bad_variable_is_named(variable, value):
    job = "import gpu_epitome as ge, numpy as np; ge.match_blocks(np.zeros((16, 16), 'u1'), backend='cpu')"
    last_line = python(job, **{variable: value}).communicate()[1].splitlines()[-1]
    assert "DeviceError" in last_line and variable in last_line


def test_no_function_has_the_name_of_an_opencl_built_in():
    """Apple's and AMD's compilers refuse that, though PoCL's does not."""
    pytest.importorskip("ziglang")
    import ziglang

    header = Path(ziglang.__file__).parent / "lib" / "include" / "opencl-c.h"
    headers = [header] if header.exists() else sorted(Path("/usr/share/pocl/include").glob("opencl-c.h"))
    if not headers:
        pytest.skip("no copy of opencl-c.h was found")
    built_in = set(re.findall(r"__ovld\b[\w ]*?\b(\w+)\(", headers[0].read_text()))
    assert {"mix", "step", "select"} <= built_in
    text = "".join(path.read_text() for path in KERNELS.rglob("*.[ch]") if not path.stem.endswith("_host"))
    ours = set(re.findall(r"^(?:INLINE|KERNEL) [\w *]*?(\w+)\(", text, re.MULTILINE))
    assert "scramble" in ours
    assert not ours & built_in
