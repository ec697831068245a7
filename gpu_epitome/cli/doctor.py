"""`doctor`."""

from collections.abc import Iterator
from typing import Any

import typer

from ..options import BACKENDS, Compute
from . import flags
from .output import complain, finish, progress_bar


def _lines(reports: list[dict[str, Any]]) -> Iterator[str]:
    for report in reports:
        if not report["present"]:
            yield f"{report['backend']}: not available: {report['problem']}"
            continue
        yield f"{report['backend']}: {'FAILED' if report['problem'] else 'ok'} on {report['device']}"
        for check in report["checks"]:
            yield f"  {'ok    ' if check['ok'] else 'FAILED'} {check['name']:22} {check['detail']}"
        for kernel in report["kernels"]:
            verdict = {True: "ok    ", False: "FAILED", None: "ran   "}[kernel["agrees"]]
            rate = kernel["items"] / max(kernel["seconds"], 1e-9) / 1e6
            timing = f"{kernel['launches']:5} launches {1000 * kernel['seconds']:8.2f} ms {rate:9.2f} M items/s"
            yield f"  {verdict} kernel {kernel['name']:18} {timing}"


@flags.grouped(given=flags.compute)
def doctor(given: flags.Keywords, as_json: flags.Json = False) -> None:
    """Check and time every kernel on every back end, and say how to get what is missing."""
    from dataclasses import replace

    from ..doctor import examine

    compute, backend, indices = Compute.of(**given), given["backend"], given["device"] or [0]
    wanted = [
        replace(compute, backend=name, device=index)
        for name in (BACKENDS[1:] if backend == "auto" else [backend])
        for index in (indices[:1] if name == "cpu" else indices)
    ]
    with progress_bar() as progress:
        reports = [examine(one, progress) for one in wanted]
    finish({"backends": reports}, _lines(reports), as_json)
    present = [report for report in reports if report["present"]]
    if failed := [report for report in present or reports if report["problem"]]:
        for report in failed:
            complain("error", f"{report['backend']}: {report['problem']}")
        raise typer.Exit(1)
