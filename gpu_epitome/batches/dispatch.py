"""Hands jobs to workers, and decides what a fault is to be blamed on.

Each job goes to one named worker, so that we know what a worker held when it died. Whatever was there runs again
alone, and only a job that fails alone is blamed.
"""

import copy
import queue
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..errors import DeviceError, EpitomeError, OutputError, cause
from .cluster import SLOTS, Cluster
from .index import Entry
from .spread import spread
from .work import Recipe

Work = Callable[..., Entry]
_Seat = tuple[str, int]
_STRIKES = 3  # different jobs that fail on a device, with no success between them
_POLL_SECONDS = 0.25
_PATIENCE_SECONDS = 120  # with no worker at all


@dataclass
class _Job:
    """An entry that waits or runs. After a fault it runs `alone`, and if it can, away from the seat it `failed_on`."""

    entry: Entry
    alone: bool = False
    failed_on: _Seat | None = None
    future: Any = None


class Dispatcher:
    """Keeps the workers busy with a run's jobs, restarts one that fails, and retires a device that keeps failing."""

    def __init__(self, cluster: Cluster, recipe: Recipe, timeout: float | None) -> None:
        self._cluster, self._recipe, self._timeout = cluster, recipe, timeout or float("inf")
        self._running: defaultdict[str, list[_Job]] = defaultdict(list)
        self._since: dict[str, float] = {}  # when a worker's oldest job became that
        self._seats: dict[str, _Seat] = {}
        self._strikes: defaultdict[_Seat, set[str]] = defaultdict(set)
        self._spoiled: set[str] = set()
        self._waiting: deque[_Job] = deque()
        self._wake: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._polled = self._staffed = time.monotonic()
        self.retired: dict[_Seat, str] = {}
        self.most_workers = 1

    def _usable(self) -> list[str]:
        return [a for a, seat in self._seats.items() if seat not in self.retired and a not in self._spoiled]

    def _poll(self) -> None:
        self._seats, self._polled = self._cluster.workers(), time.monotonic()
        self.most_workers = max(self.most_workers, len(self._seats))
        if self._usable():
            self._staffed = self._polled
        elif self._seats and all(seat in self.retired for seat in self._seats.values()):
            raise DeviceError(f"every device keeps failing: {next(iter(self.retired.values()))}")
        elif self._polled - self._staffed > _PATIENCE_SECONDS:
            raise EpitomeError(f"the cluster has had no working worker for {_PATIENCE_SECONDS} s")

    def _submit(self, work: Work) -> None:
        while self._waiting and (usable := self._usable()):
            job, running = self._waiting[0], self._running
            elsewhere = [address for address in usable if self._seats[address] != job.failed_on] or usable
            address = min(elsewhere, key=lambda a: SLOTS if any(j.alone for j in running[a]) else len(running[a]))
            others, left = running[address], len(self._waiting) + sum(map(len, running.values()))
            # Near the end a second job would only wait, while another worker falls idle.
            if others and (job.alone or others[0].alone or len(others) == SLOTS or len(self._waiting) < len(usable)):
                return
            computes = {a: self._cluster.compute_on(self._seats[a]) for a in usable}
            runner = partial(spread, computes) if left < len(usable) and not job.alone else None
            call = partial(work, copy.deepcopy(job.entry), self._recipe, computes[address], runner)
            job.future = self._cluster.client.submit(
                lambda call=call: call(), pure=False, workers=[address], key=f"job-{time.time_ns()}"
            )
            job.future.add_done_callback(self._wake.put)
            if not others:
                self._since[address] = time.monotonic()
            others.append(self._waiting.popleft())

    def _fault(self, address: str, why: str, seat: _Seat | None = None) -> Iterator[Entry]:
        jobs = self._running.pop(address)
        self._spoiled.add(address)
        for job in jobs:
            job.future.cancel()
            if job.alone and seat not in self.retired:
                yield replace(job.entry, error=f"{job.entry.inputs[0].path}: {why}")
            else:
                self._waiting.appendleft(_Job(job.entry, True, seat))
        if address in self._seats:
            self._cluster.restart(address)

    def _collect(self, address: str) -> Iterator[Entry]:
        jobs, seat = self._running[address], self._seats.get(address)
        for job in [job for job in jobs if job.future.done()] if seat else ():
            assert seat
            try:
                entry = job.future.result(timeout=10)
            except OutputError:
                raise
            except DeviceError as error:
                self._strikes[seat].add(job.entry.output)
                if len(self._strikes[seat]) >= _STRIKES:
                    self.retired[seat] = f"device {seat[1]} of {seat[0]}: {error}"
                yield from self._fault(address, str(error), seat)
                return
            except Exception as error:
                died = isinstance(error, TimeoutError) or type(error).__name__ == "KilledWorker"
                yield from self._fault(
                    address, "its worker died" if died else f"{type(error).__name__}: {cause(error)}"
                )
                return
            jobs.remove(job)
            self._since[address] = time.monotonic()
            if entry.backend:
                self._strikes[seat].clear()
            yield entry
        if jobs and not seat:
            yield from self._fault(address, "its worker died, as it does when memory runs out")
        elif jobs and time.monotonic() - self._since[address] > self._timeout:
            yield from self._fault(address, f"it took longer than the timeout of {self._timeout:g} s")

    def run(self, work: Work, entries: Iterable[Entry]) -> Iterator[Entry]:
        """Each entry's result, as they come. Dask holds at most SLOTS jobs for each worker."""
        self._waiting.extend(map(_Job, entries))
        self._poll()
        while self._waiting or any(self._running.values()):
            self._submit(work)
            with suppress(queue.Empty):
                self._wake.get(timeout=_POLL_SECONDS)
            if time.monotonic() - self._polled > _POLL_SECONDS:
                self._poll()
            for address in list(self._running):
                yield from self._collect(address)
