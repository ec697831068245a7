"""A Dask cluster, our own or the user's, and the device of each of its workers."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import psutil

from ..basics.files import undisturbed
from ..device.cpu import usable_cores
from ..errors import EpitomeError, cause
from ..options import Compute
from .children import deaf_children
from .hardware import survey

try:
    import dask
    from distributed import Client, LocalCluster
except ImportError:
    raise EpitomeError("batch needs the extra gpu-epitome[batch]") from None

_FEWEST_SLOTS = 2  # bundles at a time on one worker: one has the kernels, while another reads or writes
_MOST_SLOTS = 8  # more threads of one process would only wait for Python's lock
_WORKER_BYTES = 1 << 30
_GPU_WORKER_BYTES = 1 << 29
_CONTEXT_BYTES = 3 << 28  # what a process takes on a GPU before any buffer, generously
_MOST_ON_A_GPU = 32
_CONNECT_SECONDS = 20
_RESTART_SECONDS = 60
# The scheduler and the nannies run in the parent, and share its one core's worth of Python. By default they would
# spend 3% of it on measuring themselves, for a dashboard that is not served.
_LOCAL_SETTINGS = {
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.low-level-log-length": 10,
    "distributed.client.scheduler-info-interval": "1h",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Plan:
    """How this machine is used."""

    workers: int
    slots: int  # of each
    compute: Compute  # of each
    devices: Sequence[int]  # that they are spread over


def _slots_for(threads: int) -> int:
    return min(max(threads, _FEWEST_SLOTS), _MOST_SLOTS)


def local_plan(
    compute: Compute, devices: Sequence[int] | None, workers: int | None, jobs: int, is_instant: bool
) -> Plan:
    """Processes take turns on a GPU, so one's uploads and host steps overlap another's kernels.

    Much of the work is the host's: reading, checking and writing. Threads could not share out the Python in that, so
    each core gets a process, as far as half of the GPU's free memory holds them.
    """
    hardware, cores = survey(compute, find_all=not devices), usable_cores()
    compute = replace(compute, backend=hardware.backend)
    most = max(1, psutil.virtual_memory().available // _WORKER_BYTES)
    if not hardware.gpus:
        workers = workers or max(1, min(cores // (compute.threads or 1), most, jobs))
        threads = compute.threads or max(1, cores // workers)
        return Plan(workers, _FEWEST_SLOTS, replace(compute, threads=threads), [compute.device])
    found = list(devices or hardware.gpus)
    fitting = min(_MOST_ON_A_GPU, hardware.room // 2 // (_CONTEXT_BYTES + _GPU_WORKER_BYTES))
    each = min(fitting, cores // len(found), most // len(found), -(-jobs // len(found)))
    workers = workers or max(1, each) * len(found)
    slots = _slots_for(min(cores, _FEWEST_SLOTS * most) // workers) if is_instant else _FEWEST_SLOTS
    share = hardware.room // 2 // -(-workers // len(found)) - _CONTEXT_BYTES
    memory = compute.memory or min(max(share, _GPU_WORKER_BYTES), hardware.memory)
    return Plan(workers, slots, replace(compute, memory=memory), found)


class Cluster:
    """A Dask client, and the seat of each of its workers: the host and the device that it computes on."""

    def __init__(self, client: Any, compute: Compute, devices: Sequence[int]) -> None:
        self.client, self._compute, self._devices = client, compute, devices
        self.slots: dict[str, int] = {}  # by address
        self._seats: dict[str, tuple[str, int]] = {}  # a worker keeps its seat through restarts, though not its address

    def workers(self) -> dict[str, tuple[str, int]]:
        """Each one's host and device, by its address."""
        if self.client.status != "running":
            raise EpitomeError("the scheduler has gone; the next run goes on from here")
        try:
            known = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        except OSError as error:
            raise EpitomeError(f"the scheduler has gone: {cause(error)}; the next run goes on from here") from None
        found = {}
        for address, worker in sorted(known.items(), key=lambda pair: str(pair[1]["name"])):
            key = f"{worker['host']} {worker.get('nanny') or address}"
            if key not in self._seats:
                neighbours = sum(host == worker["host"] for host, _ in self._seats.values())
                self._seats[key] = worker["host"], self._devices[neighbours % len(self._devices)]
            found[address] = self._seats[key]
            self.slots[address] = _slots_for(worker["nthreads"])
        return found

    def compute_on(self, seat: tuple[str, int]) -> Compute:
        return replace(self._compute, device=seat[1])

    def restart(self, address: str) -> None:
        """A worker with no nanny cannot be restarted; it is only left alone from then on."""
        with suppress(Exception):
            self.client.restart_workers([address], timeout=_RESTART_SECONDS, raise_for_error=False)


@contextmanager
def _quiet() -> Iterator[None]:
    """We report what matters of a worker's death ourselves."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def _local_cluster(plan: Plan) -> Any:
    """Whoever reaches a scheduler can run code, so even on loopback it takes only this run's own certificate."""
    return LocalCluster(
        n_workers=plan.workers,
        threads_per_worker=plan.slots,
        host="127.0.0.1",
        protocol="tls://",
        security=True,
        env=dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL + 1,
    )


@contextmanager
def connected(
    scheduler: str | None,
    compute: Compute,
    devices: Sequence[int] | None,
    workers: int | None,
    jobs: int,
    is_instant: bool,
) -> Iterator[Cluster]:
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        where: Any = scheduler
        if not scheduler:
            plan = local_plan(compute, devices, workers, jobs, is_instant)
            compute, devices = plan.compute, plan.devices
            scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS, temporary_directory=scratch))
            with deaf_children():
                where = _local_cluster(plan)
                stack.callback(undisturbed()(where.close))  # a second Ctrl-C would leave workers behind
        try:
            client = stack.enter_context(Client(where, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise EpitomeError(f"{scheduler or 'the local scheduler'}: cannot join it: {cause(error)}") from None
        yield Cluster(client, compute, devices or [0])
