import pytest

pytest.importorskip("cuda.bindings.nvrtc", reason="NVRTC is not installed")

from kernel_files import DEVICE_FILES, USUAL, WIDEST
from nvrtc import compile_file, compile_text

READ_IN_FOURS = "decode/compact", "resident/crops", "resident/resized", "methods/auto/page_search"
# Running nvrtc.py tries every architecture.
CASES = [
    pytest.param(USUAL, 90, id="usual-sm_90"),
    pytest.param(WIDEST, 120, id="widest-sm_120"),
    pytest.param(WIDEST, 75, id="widest-sm_75", marks=pytest.mark.thorough),
]


@pytest.mark.parametrize("file", DEVICE_FILES)
@pytest.mark.parametrize(("constants", "architecture"), CASES)
def test_kernels_stay_in_registers_and_in_single_precision(file, constants, architecture):
    ptx, usage = compile_file(file, constants, architecture)
    assert ".f64" not in ptx
    assert "ld.global.v4" in ptx or file not in READ_IN_FOURS
    assert {name: used for name, used in usage.items() if used.stack_bytes or used.spill_bytes} == {}
    assert min(used.occupancy(architecture) for used in usage.values()) >= 0.125


def test_the_check_sees_a_stack_frame_and_a_double():
    body = "float a[999]; for (int i = 0; i < n; i++) a[(int)p[i]] = p[i] * 0.1; *p = a[n];"
    text = f'extern "C" __global__ void run_bad(float *p, int n) {{ {body} }}'
    ptx, usage = compile_text(text, 75)
    assert ".f64" in ptx
    assert usage["bad"].stack_bytes
