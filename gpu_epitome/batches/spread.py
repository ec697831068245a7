"""Sends the parts of one large factoring from its worker to all the workers."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from distributed import get_worker, worker_client

from ..device import Device, open_device
from ..options import Compute
from .work import KERNELS


def _on_own_device(
    work: Callable[[Device, Any], Any], wrapped: Callable[[], Any], computes: Mapping[str, Compute]
) -> Any:
    with KERNELS:
        return work(open_device(computes.get(get_worker().address) or next(iter(computes.values()))), wrapped())


def spread(computes: Mapping[str, Compute], work: Callable[[Device, Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
    """A Runner, once given each worker's device by its address. The caller holds KERNELS, which its parts need."""
    with worker_client() as client:
        submit = partial(client.submit, pure=False, workers=list(computes), allow_other_workers=True)
        waiting: deque[Any] = deque()

        def oldest() -> Any:
            KERNELS.release()
            try:
                return waiting.popleft().result()
            finally:
                KERNELS.acquire()

        for job in jobs:
            with warnings.catch_warnings(action="ignore"):  # Dask frowns on large arguments, but each is used once
                # In a function, so that Dask does not search the job for futures and tasks.
                arguments = work, lambda job=job: job, computes
                waiting.append(submit(_on_own_device, *arguments))
            if len(waiting) > 2 * len(computes):
                yield oldest()
        while waiting:
            yield oldest()
