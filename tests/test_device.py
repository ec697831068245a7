import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import fake_cupy
import numpy as np
import pytest
from conftest import kinds, open_kind
from samples import factor_on, photo, python, succeeds

import gpu_epitome as ge
from gpu_epitome.device import compiler, isa
from gpu_epitome.device.source import KERNELS
from gpu_epitome.doctor import examine_device
from gpu_epitome.doctor.cross_check import CrossCheck
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.methods.auto.tuning import PRESETS, Round
from gpu_epitome.search.exhaustive import best_matches

PROBE = "from gpu_epitome.device import *; from gpu_epitome.options import *; open_device(Compute('cpu'))"


# Compiling every kernel is slow. These shapes have oracle tests, and differ from the others only in lanes.h.
@pytest.mark.parametrize("device", kinds("cpu-8", "cpu-4"), indirect=True)
def test_doctor_runs_every_kernel_and_all_agree(device):
    report = examine_device(device, timed=False)
    assert report["problem"] is None, report
    text = "".join(path.read_text() for path in KERNELS.rglob("*.[ch]") if not path.stem.endswith("_host"))
    written = set(re.findall(r"(?m)^KERNEL void (\w+)", text))
    assert {kernel["name"] for kernel in report["kernels"] if kernel["agrees"]} == written - {"probe"}


def test_doctor_names_a_kernel_that_is_wrong(cpu):
    launch = cpu.launch
    cpu.launch = lambda compiled, one: None if one.kernel == "klt" else launch(compiled, one)
    assert "kernel klt" in examine_device(cpu, timed=False)["problem"]


@pytest.mark.parametrize(("tipped", "agrees"), [({0}, True), (range(8), False)])
def test_doctor_does_not_judge_a_kernel_by_one_small_launch(cpu, tipped, agrees):
    """Under another compiler's rounding, KLT sends one candidate of a launch's sixteen elsewhere."""
    check, program = CrossCheck(cpu), cpu.program("device/probe")
    for launch in range(8):
        values, results = cpu.upload(np.arange(64, dtype=np.float32)), cpu.zeros(64, np.int32)
        with check(program._source, "probe", 64 // cpu.lanes, [values, 64, results]):
            program.probe(64 // cpu.lanes, values=values, count=64, out=results)
            cpu.download(results)[:8] += launch in tipped
    assert check.verdicts == {"probe": agrees}


def test_every_back_end_saves_about_the_same(device, cpu):
    sizes = [factor_on(d, photo("brick", 160, 160), psnr=34, effort="fast").memory_bytes for d in (device, cpu)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.05)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda d, a: {"values": a["values"], "counts": 64}, "lacks or does not know count, counts, out"),
        (lambda d, a: a | {"values": d.zeros(64, np.float64)}, "not a float64 buffer"),
        (lambda d, a: a | {"values": np.zeros(64, np.float32)}, "not ndarray"),
        (lambda d, a: a | {"count": 64.0}, "not float"),
        (lambda d, a: a | {"count": np.int64(1 << 40)}, "out of bounds"),
    ],
)
def test_arguments_are_checked_against_the_signature(cpu, change, error):
    arguments = {"values": cpu.zeros(64, np.float32), "count": 64, "out": cpu.zeros(64, np.int32)}
    with pytest.raises((TypeError, OverflowError), match=error):
        cpu.program("device/probe").probe(1, **change(cpu, arguments))


def test_strided_uploads_long_launches_and_counters(device):
    values, out = np.arange(2048, dtype=np.float32)[::2], device.empty(1024, np.int32)
    items, device.filling_items = 1024 // device.lanes, 1
    device.program("device/probe").probe(
        items, values=device.upload(values), count=1024, out=out, cost=device.launch_budget / (items / 4)
    )
    np.testing.assert_array_equal(device.download(out), 3 * values[::-1] + 1)
    counters = device.counters
    assert (counters.launches["probe"], counters.bytes_uploaded, counters.bytes_downloaded) == (4, 4096, 4096)
    assert counters.waits >= 1
    assert counters.kernel_seconds["probe"] > 0


@pytest.mark.parametrize("method", ["auto", "wang"])
def test_the_same_bytes_whatever_the_threads_and_memory(tmp_path, method):
    for name, compute in {"a": {}, "b": {"threads": 1, "memory": "100K"}, "c": {"threads": 7}}.items():
        ge.factor(photo(), psnr=31, method=method, backend="cpu", **compute).save(tmp_path / name)
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


def test_running_out_of_device_memory_halves_the_batch_and_changes_nothing(monkeypatch):
    with open_kind("cuda-standin") as roomy, open_kind("cuda-standin") as cramped:
        pixels = photo(height=64, width=64)
        small = Round(200, 2)  # so that the page's patches, which are not divided, fit
        monkeypatch.setitem(PRESETS, "fast", replace(PRESETS["fast"], growing=small, settling=small))
        expected = (
            to_bytes(factor_on(roomy, pixels, psnr=36, effort="fast", compact=False)),
            best_matches(roomy, pixels, pixels, 4, 8),
        )
        monkeypatch.setattr(fake_cupy.state, "largest_allocation", 100_000)
        np.testing.assert_array_equal(best_matches(cramped, pixels, pixels, 4, 8)[0], expected[1][0])
        assert cramped.counters.launches["merge"] > roomy.counters.launches["merge"]
        assert to_bytes(factor_on(cramped, pixels, psnr=36, effort="fast", compact=False)) == expected[0]
        assert cramped.counters.launches["klt"] > roomy.counters.launches["klt"]
        monkeypatch.setattr(fake_cupy.state, "largest_allocation", 10)
        with pytest.raises(ge.DeviceError, match="ran out of memory"):
            factor_on(cramped, pixels)


@pytest.mark.parametrize("backend", ["cpu", "opencl"])
def test_several_threads_can_call_the_library(backend):
    with open_kind(backend):
        shared = ge.factor(photo(), effort="fast", backend=backend)

    def work(_):
        return ge.factor(
            photo(), effort="fast", backend=backend
        ).reconstruct().tobytes(), shared.reconstruct().tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert {part for result in pool.map(work, range(8)) for part in result} == {shared.reconstruct().tobytes()}


def test_the_cache_survives_a_race_and_damage_and_is_private(tmp_path):
    for process in [python(PROBE, GPU_EPITOME_CACHE=str(tmp_path)) for _ in range(3)]:
        succeeds(process)
    (entry,) = (tmp_path / "kernels").iterdir()
    assert entry.parent.stat().st_mode & 0o077 == 0
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 3])
    succeeds(python(PROBE, GPU_EPITOME_CACHE=str(tmp_path)))
    assert entry.stat().st_size == len(whole)


def test_a_home_that_cannot_be_written_only_costs_a_compile(tmp_path):
    (tmp_path / "home").touch()  # nothing can be made below a file, even by root
    assert not succeeds(python(PROBE, HOME=str(tmp_path / "home"), XDG_CACHE_HOME="", GPU_EPITOME_CACHE=""))


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels").chmod(0o777)
    monkeypatch.setenv("GPU_EPITOME_CACHE", str(tmp_path))
    assert compiler.load_library("x", "int answer(void) { return 42; }").answer() == 42
    assert not list((tmp_path / "kernels").iterdir())


def test_with_no_compiler_zig_is_one_or_the_message_says_so(tmp_path):
    pytest.importorskip("ziglang")
    job = "import gpu_epitome as ge, numpy as np; a = np.zeros((64, 64, 3), 'u1'); "
    job += "assert (ge.factor(a, exact=True, backend='cpu').reconstruct() == a).all()"
    succeeds(python(job, PATH=str(tmp_path), CC=""))
    without = python("import sys; sys.modules['ziglang'] = None; " + job, PATH=str(tmp_path), CC="")
    assert "gpu-epitome[compiler]" in without.communicate()[1]


def test_oclgrind_finds_no_race_and_no_bad_address(tmp_path):
    library = next(Path("/usr/lib").glob("**/liboclgrind-rt-icd.so"), None) if shutil.which("oclgrind") else None
    if not library:
        pytest.skip("Oclgrind is not installed")
    (tmp_path / "oclgrind.icd").write_text(str(library))
    script = Path(__file__).with_name("small_jobs.py")
    run = python(
        f"import runpy; runpy.run_path({str(script)!r})['run']('opencl')",
        OCL_ICD_VENDORS=str(tmp_path),
        OCLGRIND_DATA_RACES="1",
        PYOPENCL_NO_CACHE="1",
    )
    reports = [line for line in succeeds(run).splitlines() if not re.fullmatch(r"\d+ warnings? generated.", line)]
    assert reports == ["ran on Oclgrind Simulator"]


def test_sanitizers_find_no_bad_address_on_the_cpu():
    runtime = (
        subprocess.run(["gcc", "-print-file-name=libasan.so"], capture_output=True, text=True)
        if shutil.which("gcc")
        else None
    )
    if not runtime or not os.path.isabs(runtime.stdout):
        pytest.skip("gcc's AddressSanitizer is not installed")
    run = python(
        "import small_jobs; small_jobs.run('cpu'); small_jobs.decode_wild_maps(); small_jobs.read_wild_collections()",
        PYTHONPATH=str(Path(__file__).parent),
        CC="gcc",
        GPU_EPITOME_CFLAGS="-O0 -fsanitize=address -mno-avx2"
        if "avx" in isa.processor().features
        else "-O0 -fsanitize=address",
        LD_PRELOAD=runtime.stdout.strip(),
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert succeeds(run).startswith("ran on")
