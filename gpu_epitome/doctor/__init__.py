"""Proves a back end: jobs with known answers that run every kernel, and each kernel beside the host's run of it.

The first round of the jobs compiles the kernels and compares each with the host, which names a wrong one. A second
round gives the times, which compiling and comparing have spoiled.
"""

from collections.abc import Callable
from typing import Any

from ..device import BrokenGpuError, Device, open_device
from ..device.base import Counters
from ..errors import DeviceError, EpitomeError
from ..options import Compute, Progress
from .cross_check import CrossCheck
from .jobs import all_jobs


def _run(name: str, job: Callable[[Device], tuple[bool, str]], device: Device) -> dict[str, Any]:
    try:
        ok, detail = job(device)
    except (EpitomeError, AssertionError, IndexError) as error:  # a wrong kernel can break any later step
        ok, detail = False, str(error)
    return {"name": name, "ok": bool(ok), "detail": detail}


def _failed(device: str, problem: str) -> dict[str, Any]:
    return {"device": device, "checks": [], "kernels": [], "problem": problem}


def examine_device(device: Device, progress: Progress = lambda *_: None, timed: bool = True) -> dict[str, Any]:
    device.observer = cross_check = CrossCheck(device)
    jobs, checks = all_jobs(), []
    try:
        for done, (name, job) in enumerate(jobs.items()):
            progress(f"{device.backend}: {name}", done / len(jobs))
            checks.append(_run(name, job, device))
            if cross_check.first_failure:  # a CUDA context does not recover, so all that follows would fail too
                return _failed(device.name, f"{cross_check.first_failure}; it was the first to fail, in {name}")
        if timed:
            cross_check.compares = False
            device.counters = Counters()
            checks = [_run(name, job, device) for name, job in jobs.items()]
    finally:
        device.observer = None
    if cross_check.first_failure:
        return _failed(device.name, f"{cross_check.first_failure}; it was the first to fail")
    counters = device.counters
    kernels = [
        {"name": name, "agrees": cross_check.verdicts.get(name), "launches": launches}
        | {"items": counters.items[name], "seconds": counters.kernel_seconds[name]}
        for name, launches in sorted(counters.launches.items())
    ]
    wrong = [check["name"] for check in checks if not check["ok"]]
    wrong += [f"kernel {name}" for name, agrees in cross_check.verdicts.items() if not agrees]
    problem = f"wrong answers from {', '.join(wrong)}; use another back end, and please report this" if wrong else None
    return {"device": device.name, "checks": checks, "kernels": kernels, "problem": problem}


def examine(compute: Compute, progress: Progress) -> dict[str, Any]:
    try:
        device = open_device(compute)
    except BrokenGpuError as error:
        return {"backend": compute.backend, "present": True} | _failed(f"device {compute.device}", str(error))
    except DeviceError as error:
        return {"backend": compute.backend, "present": False, "problem": str(error)}
    return {"backend": compute.backend, "present": True} | examine_device(device, progress)
