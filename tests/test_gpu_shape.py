"""The launches that a GPU would get, counted without running them."""

import math

import numpy as np
import pytest
from samples import DIRECT, factor_on, photo

from gpu_epitome.device import Buffer, Device
from gpu_epitome.device.cuda import CudaDevice
from gpu_epitome.methods.auto.layer import Layer, tiles_of
from gpu_epitome.methods.auto.rate_control import MapTarget, RateControl
from gpu_epitome.methods.auto.refit import equations
from gpu_epitome.methods.auto.rounds import Rounds
from gpu_epitome.methods.auto.tuning import PRESETS
from gpu_epitome.search.descriptors import GEOMETRY, Patches
from gpu_epitome.search.exhaustive import best_matches
from gpu_epitome.search.group import Group

SIZES = [(512, 512), (2048, 2048), (3000, 4000)]
MANY_THREADS = 50_000


class DryRun(Device):
    """Has the shape of CUDA, and only takes note of its launches."""

    backend, name, is_gpu, memory = "cuda", "dry run", True, 2 << 30
    lanes, widest_team = CudaDevice.lanes, CudaDevice.widest_team
    launch_budget, filling_items = CudaDevice.launch_budget, CudaDevice.filling_items

    def __init__(self):
        super().__init__()
        self.seen = []

    def launch(self, compiled, launch):
        self.seen.append((launch.count, launch.cost))

    def finish(self):
        pass

    def _compile(self, source):
        return None

    def _allocate(self, shape, dtype, zeroed):
        assert math.prod(shape) * dtype.itemsize <= self.memory
        return Buffer(None, shape, dtype)

    def _upload(self, array):
        return Buffer(None, array.shape, array.dtype)

    def _download(self, buffer):
        return np.zeros(buffer.shape, buffer.dtype)

    def assert_wide_and_short(self):
        threads, costs = np.array(self.seen).T
        work = threads * costs
        assert work[threads >= MANY_THREADS].sum() >= 0.95 * work.sum()
        # A launch that does not fill the device takes as long as one that does.
        assert (np.maximum(threads, self.filling_items) * costs).max() <= 2 * self.launch_budget


def blank(size, dtype=np.uint8):
    return np.zeros((*size, 3), dtype)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("block", "k"), [(8, 8), (32, 1)])
def test_exhaustive_matching_fills_a_gpu_with_short_launches(size, block, k):
    device = DryRun()
    best_matches(device, blank(size), blank(size), block, k)
    device.assert_wide_and_short()


def test_so_does_matching_a_few_deep_blocks_in_a_large_source():
    device = DryRun()
    best_matches(device, blank((32, 32), np.uint16), blank(SIZES[-1], np.uint16), 8, 8)
    device.assert_wide_and_short()


@pytest.mark.parametrize("size", SIZES)
def test_a_search_of_the_whole_source_fills_a_gpu_with_short_launches(size):
    device, blocks = DryRun(), math.prod(size) // 64
    cells = np.zeros((math.prod(size) // 256, 2))
    patches = Patches.blank(device, 0, False, 6, cells, np.zeros((64, GEOMETRY)))
    patches.search(device.empty((24, blocks), np.float32), device.empty((blocks, GEOMETRY, 16), np.float32), 0, 16)
    device.assert_wide_and_short()


@pytest.mark.parametrize("size", SIZES)
def test_a_round_of_auto_fills_a_gpu_with_short_launches(size, cpu):
    device = DryRun()
    layer = Layer.to_search(tiles_of(Group.of_image(device, device.upload(blank(size))), None), 1)
    tiles = layer.tiles
    layer.page = tiles.page_of(np.zeros((64, 64, 1), np.uint8))
    layer.layout = factor_on(cpu, photo(), psnr=32, **DIRECT).atlases[0].layout
    rate = RateControl([layer], 0, MapTarget(rd_lambda=1))
    Rounds(rate, 16).search(PRESETS["normal"].settling)
    equations(layer, rate.chooser, layer.page, np.ones(1))
    device.assert_wide_and_short()


@pytest.mark.parametrize("compact", [True, False])
def test_a_photograph_takes_few_launches_uploads_and_waits(cpu, compact):
    cpu.launch_budget = CudaDevice.launch_budget
    factor_on(cpu, photo(height=344, width=512, top=0, left=0), psnr=36, compact=compact)
    counters = cpu.counters
    assert counters.launches.total() <= 300
    assert counters.uploads <= 100
    assert counters.waits <= 80
    assert counters.bytes_uploaded + counters.bytes_downloaded <= 20 * 512 * 344 * 3
