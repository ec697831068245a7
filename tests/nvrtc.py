"""Compiles the kernels with NVRTC, which needs no GPU. Run it to print each kernel's registers and occupancy."""

import re
from dataclasses import dataclass

from cuda.bindings import nvrtc
from kernel_files import DEVICE_FILES, USUAL, constants_for

from gpu_epitome.device.cuda import OPTIONS, THREADS_PER_BLOCK, WARP, CudaDevice, with_cuda_entries
from gpu_epitome.device.source import load_source

THREADS_PER_SM = {75: 1024, 80: 2048, 86: 1536, 89: 1536, 90: 2048, 100: 2048, 120: 1536}


@dataclass
class Usage:
    registers: int
    stack_bytes: int
    spill_bytes: int

    def occupancy(self, architecture):
        blocks = 65536 // (-(-self.registers // 8) * 8 * THREADS_PER_BLOCK)
        return min(1, blocks * THREADS_PER_BLOCK / THREADS_PER_SM[architecture])


def _fetch(size_of, get, program):
    data = b" " * size_of(program)[1]
    get(program, data)
    return data.decode(errors="replace")


def compile_text(text, architecture):
    """The PTX, and each kernel's usage."""
    _, program = nvrtc.nvrtcCreateProgram(text.encode(), b"kernel.cu", 0, [], [])
    # CuPy adds -ftz=true. Without --no-cache, a cached result would come with no report.
    options = [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
    log = _fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog, program)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
    pattern = r"properties for run_(\w+)\s.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    usage = {
        name: Usage(int(r), int(stack), int(spill)) for name, stack, spill, r in re.findall(pattern, log, re.DOTALL)
    }
    return _fetch(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX, program), usage


def compile_file(name, constants, architecture):
    lanes = CudaDevice.block_lanes if name == "methods/compact/blocks" else 1
    shape = {"LANES": lanes, "WIDEST_TEAM": WARP, "BACKEND_CUDA": 1}
    source = load_source(name, constants_for(name, constants) | shape)
    ptx, usage = compile_text(with_cuda_entries(source), architecture)
    assert set(usage) == set(source.kernels)
    return ptx, usage


if __name__ == "__main__":
    print(f"{'registers, occupancy':22}", *(f"sm_{architecture:<7}" for architecture in THREADS_PER_SM))
    for file in DEVICE_FILES:
        usages = {architecture: compile_file(file, USUAL, architecture)[1] for architecture in THREADS_PER_SM}
        for kernel in usages[75]:
            print(
                f"{kernel:22}", *(f"{u[kernel].registers:3} {u[kernel].occupancy(a):4.0%}  " for a, u in usages.items())
            )
