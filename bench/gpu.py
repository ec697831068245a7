"""Proves and times a GPU in under eight minutes, beside the same box's cores and, if it is there, PyTorch.

Each measurement has a process and a time limit of its own, since a CUDA context does not recover from an error. To
measure one more thing, add it to gpu_jobs.OTHER_JOBS.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from common import Job, Unmeasured, table
from gpu_jobs import JOBS, MAIN_JOBS, OTHER_JOBS

from gpu_epitome.device.cpu import usable_cores
from gpu_epitome.device.isa import instruction_set, processor

TOTAL_SECONDS = 465
_DOCTOR_SECONDS = 90
_CPU_JOB_SECONDS, _GPU_JOB_SECONDS = 40, 60
_LEAST_SHARE = 0.03  # of a job's kernel time, for a kernel to be named

Result = dict[str, Any]


class Measurer:
    def __init__(self, folder: Path) -> None:
        self._folder, self._deadline = folder, time.monotonic() + TOTAL_SECONDS

    def _json_from(self, arguments: list[str], seconds: float) -> Result:
        seconds = min(seconds, self._deadline - time.monotonic())
        if seconds < 1:
            return {"failure": "no time was left"}
        try:
            done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=seconds)
            return json.loads(done.stdout)
        except subprocess.TimeoutExpired:
            return {"failure": f"stopped after {seconds:.0f} s"}
        except json.JSONDecodeError:
            return {"failure": (done.stderr.strip().splitlines() or [f"ended with status {done.returncode}"])[-1]}

    def doctor(self, backend: str) -> Result:
        found = self._json_from(["-m", "gpu_epitome", "doctor", "--backend", backend, "--json"], _DOCTOR_SECONDS)
        return found["backends"][0] if "backends" in found else {"present": True, "problem": found["failure"]}

    def measure(self, name: str, backend: str) -> Result:
        script = str(Path(__file__).with_name("gpu_jobs.py"))
        seconds = _CPU_JOB_SECONDS if backend == "cpu" else _GPU_JOB_SECONDS
        result = self._json_from([script, name, backend, str(self._folder)], seconds)
        print(f"{name}, {backend}: {result.get('failure') or result['seconds']}", file=sys.stderr, flush=True)
        return result


def _time(result: Result) -> str:
    if "failure" in result:
        is_absent = result["failure"].startswith("ModuleNotFoundError")
        return f"needs {result['failure'].split()[-1]}" if is_absent else f"FAILED: {result['failure']}"
    rate = result["count"] / result["seconds"]
    rate_text = f"{rate:,.{0 if rate >= 100 else 2}f} a second" if rate else ""
    return ", ".join(filter(None, [f"{result['seconds']:.3g} s", rate_text, result.get("note")]))


def _shares(result: Result) -> str:
    kernels = result.get("kernels")
    if not kernels:
        return ""
    total, ordered = sum(kernels.values()), sorted(kernels.items(), key=lambda pair: -pair[1])
    named = [f"`{name}` {seconds / total:.0%}" for name, seconds in ordered if seconds >= _LEAST_SHARE * total]
    return f"{total:.3g} s in {result['launches']} launches: {', '.join(named)}"


def _row(name: str, gpu: Result | None, cpu: Result) -> list[object]:
    both = gpu and "seconds" in gpu and "seconds" in cpu
    speeds = [(result["count"] or 1) / result["seconds"] for result in (gpu, cpu)] if gpu and both else None
    ratio = f"{speeds[0] / speeds[1]:.1f}" if speeds else ""
    return [JOBS[name].title, _time(gpu) if gpu else "", _time(cpu), ratio, _shares(gpu or cpu)]


def gpu(job: Job) -> str:
    measurer = Measurer(job.folder)
    report = measurer.doctor(job.backend)
    on_gpu: dict[str, Result] = {}
    on_cpu: dict[str, Result] = {}
    for names in (MAIN_JOBS, OTHER_JOBS):  # if time runs out, it is the lesser rows that stay empty
        if report["present"]:
            on_gpu |= {name: measurer.measure(name, job.backend) for name in names}
        on_cpu |= {name: measurer.measure(name, "cpu") for name in names}
    (job.out / "gpu.json").write_text(json.dumps({"doctor": report, "gpu": on_gpu, "cpu": on_cpu}, indent=1))

    cores = f"{usable_cores()} cores of {processor().name}, {instruction_set().name}"
    rows = [_row(name, on_gpu.get(name), on_cpu[name]) for name in JOBS]
    times = table(["work", "GPU", "CPU", "times as fast", "kernels"], rows)
    if not report["present"]:
        raise Unmeasured(f"No GPU: {report['problem']}. On {cores}:\n\n{times}")
    verdict = f"FAILED: {report['problem']}" if report["problem"] else f"all {len(report['kernels'])} kernels agree"
    return f"{report.get('device', job.backend)}, beside {cores}. `doctor`: {verdict}.\n\n{times}"


PARTS = {"gpu": gpu}
