"""Preloaded into Dask's nannies: their workers fork from a process that has imported all, and so restart at once."""

from distributed.utils import get_mp_context

get_mp_context().set_forkserver_preload(["distributed", "gpu_epitome.batches.dispatch", "gpu_epitome.batches.work"])
