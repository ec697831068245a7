"""Hands jobs to workers, and decides what a fault is to be blamed on.

Quick jobs go in bundles, since a task of Dask's costs more than a small image does, and images of one bundle can share
launches. Each bundle goes to one named worker, so that we know what a worker held when it died. Each job that was
there runs again alone, and only a job that fails alone is blamed.
"""

import pickle
import queue
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distributed import KilledWorker
from distributed.protocol.pickle import dumps

from ..errors import DeviceError, EpitomeError, OutputError, cause
from .cluster import Cluster
from .index import Entry
from .recipe import Recipe
from .spread import spread

Work = Callable[..., list[Entry]]
_Seat = tuple[str, int]
_STRIKES = 3  # different jobs that fail on a device, with no success between them
_POLL_SECONDS = 1.0  # between asking which workers are alive; a bundle's end is heard at once
_PATIENCE_SECONDS = 120  # with no worker at all
_BUNDLE_SECONDS = 6.0  # from handing one out to its end; a killed run loses about this much
_LARGEST_BUNDLE = 512  # after a fault, each of its jobs is a task
_MOST_SHRINKING = 8  # near the end; a smaller bundle would cost a task, and even out less than a second
_BUNDLE_GROWTH = 8  # from one to the next, since a single job says little of the others


@dataclass(eq=False)
class _Bundle:
    """Jobs that wait or run. After a fault each runs `alone`, and if it can, away from the seat it `failed_on`."""

    entries: list[Entry]
    alone: bool = False
    failed_on: _Seat | None = None
    future: Any = None
    started: float = 0.0


def _call(pickled: bytes) -> bytes:
    """On a worker."""
    return pickle.dumps(pickle.loads(pickled)())


class Dispatcher:
    """Keeps the workers busy with a run's jobs, restarts one that fails, and retires a device that keeps failing."""

    def __init__(self, cluster: Cluster, recipe: Recipe, timeout: float | None) -> None:
        self._cluster, self._recipe, self._timeout = cluster, recipe, timeout or float("inf")
        self._running: defaultdict[str, list[_Bundle]] = defaultdict(list)
        self._since: dict[str, float] = {}  # when a worker's oldest bundle became that
        self._seats: dict[str, _Seat] = {}
        self._strikes: defaultdict[_Seat, set[str]] = defaultdict(set)
        self._spoiled: set[str] = set()
        self._waiting: deque[_Bundle] = deque()
        self._wake: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._polled = self._staffed = time.monotonic()
        self._bundle_size, self._warm = 1, set[str]()
        self.seconds: dict[str, float] = {}  # of its worker's time, by output; not for a worker's first, which compiles
        self.retired: dict[_Seat, str] = {}
        self.most_workers = max(len(cluster.workers()), 1)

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

    def _next_bundle(self, workers: int) -> _Bundle:
        """Near the end they shrink, so that the workers finish together."""
        share = max(len(self._waiting) // (2 * workers), self._bundle_size // _MOST_SHRINKING)
        size, bundle = min(share, self._bundle_size, len(self._waiting)), self._waiting.popleft()
        while len(bundle.entries) < size and not bundle.alone:
            bundle.entries += self._waiting.popleft().entries
        return bundle

    def _free_slots(self, address: str) -> int:
        bundles = self._running[address]
        return 0 if any(bundle.alone for bundle in bundles) else self._cluster.slots[address] - len(bundles)

    def _submit(self, work: Work) -> None:
        while self._waiting and (usable := self._usable()):
            first, running = self._waiting[0], self._running
            elsewhere = [address for address in usable if self._seats[address] != first.failed_on] or usable
            address = min(elsewhere, key=lambda a: (not self._free_slots(a), len(running[a])))
            others, left = running[address], len(self._waiting) + sum(map(len, running.values()))
            # Near the end a second job would only wait, while another worker falls idle.
            if others and (first.alone or not self._free_slots(address) or len(self._waiting) < len(usable)):
                return
            computes = {a: self._cluster.compute_on(self._seats[a]) for a in usable}
            runner = partial(spread, computes) if left < len(usable) and not first.alone else None
            bundle = self._next_bundle(len(usable))
            # Dask would search the jobs for futures, and pickle them twice over, with a Python call for each object.
            # Its `dumps` is plain pickle's, unless an option is of a type that a worker cannot import.
            call = dumps(partial(work, bundle.entries, self._recipe, computes[address], runner))
            bundle.started = time.monotonic()
            bundle.future = self._cluster.client.submit(_call, call, workers=[address], key=f"job-{time.time_ns()}")
            bundle.future.add_done_callback(self._wake.put)
            if not others:
                self._since[address] = bundle.started
            others.append(bundle)

    def _fault(self, address: str, why: str, seat: _Seat | None = None) -> Iterator[Entry]:
        bundles = self._running.pop(address)
        self._spoiled.add(address)
        for bundle in bundles:
            bundle.future.cancel()
            for entry in bundle.entries:
                if bundle.alone and seat not in self.retired:
                    yield replace(entry, error=f"{entry.inputs[0].path}: {why}")
                else:
                    self._waiting.appendleft(_Bundle([entry], True, seat))
        if address in self._seats:
            self._cluster.restart(address)
            self._poll()

    def _note_time(self, address: str, bundle: _Bundle) -> None:
        """The largest jobs come first, so the next bundle's are no slower than this one's, as a rule."""
        now, count = time.monotonic(), len(bundle.entries)
        aim = min(_BUNDLE_SECONDS, self._timeout / _BUNDLE_GROWTH)
        fitting = int(count * aim / max(now - bundle.started, 1e-6))
        most = max(self._bundle_size, _BUNDLE_GROWTH * count)
        self._bundle_size = max(1, min(fitting, most, _LARGEST_BUNDLE))
        if address in self._warm:
            self.seconds |= {entry.output: (now - self._since[address]) / count for entry in bundle.entries}
        self._warm.add(address)
        self._since[address] = now

    def _on_failure(self, address: str, bundle: _Bundle, error: Exception) -> Iterator[Entry]:
        if isinstance(error, DeviceError):
            host, device = seat = self._seats[address]
            self._strikes[seat].add(bundle.entries[0].output)
            if len(self._strikes[seat]) >= _STRIKES:
                self.retired[seat] = f"device {device} of {host}: {error}"
            return self._fault(address, str(error), seat)
        if isinstance(error, TimeoutError | KilledWorker):
            return self._fault(address, "its worker died")
        return self._fault(address, f"{type(error).__name__}: {cause(error)}")

    def _collect(self, address: str) -> Iterator[Entry]:
        if not (bundles := self._running[address]):
            return
        if address not in self._seats:
            yield from self._fault(address, "its worker died, as it does when memory runs out")
            return
        for bundle in [bundle for bundle in bundles if bundle.future.done()]:
            try:
                entries = pickle.loads(bundle.future.result(timeout=10))
            except OutputError:
                raise
            except Exception as error:
                yield from self._on_failure(address, bundle, error)
                return
            bundles.remove(bundle)
            self._note_time(address, bundle)
            if any(entry.backend for entry in entries):
                self._strikes[self._seats[address]].clear()
            yield from entries
        if bundles and time.monotonic() - self._since[address] > self._timeout:
            yield from self._fault(address, f"it took longer than the timeout of {self._timeout:g} s")

    def run(self, work: Work, entries: Iterable[Entry]) -> Iterator[Entry]:
        """Each entry's result, as they come. Dask holds only a bundle for each slot of each worker."""
        self._waiting.extend(_Bundle([entry]) for entry in entries)
        self._bundle_size = 1
        self._warm.clear()
        self.seconds.clear()
        self._poll()
        while self._waiting or any(self._running.values()):
            self._submit(work)
            with suppress(queue.Empty):
                self._wake.get(timeout=min(_POLL_SECONDS, self._timeout))
            if time.monotonic() - self._polled > _POLL_SECONDS:
                self._poll()
            for address in list(self._running):
                yield from self._collect(address)
