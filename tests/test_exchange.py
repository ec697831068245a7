"""Other libraries' arrays and integers, and the order of work on CUDA's streams."""

import gc
import pickle
import sys
from types import SimpleNamespace
from unittest import mock

import fake_cupy as cupy
import numpy as np
import pytest
from collected import collection_on, cut, pixels_of, random_corners, truth_of, usual_files
from conftest import open_kind
from samples import noise

import gpu_epitome as ge
from gpu_epitome.resident import collection as collection_module

FILES = usual_files()
TRUTHS = list(map(truth_of, FILES))
IDS, XY = random_corners(TRUTHS, 40, (6, 5))
PIXELS = pixels_of(TRUTHS, IDS, XY)


class Tensor:
    """Another library's array on the device, which its stream has yet to fill. Its memory is reused once it goes."""

    def __init__(self, values, stream):
        self.stream, self._array = stream, cupy.empty(values.shape, values.dtype)
        with stream:
            self._array.set(values)

    def __del__(self):
        self._array._data[...] = 0


class WithDLPack(Tensor):
    def __dlpack_device__(self):
        return self._array.__dlpack_device__()

    def __dlpack__(self, **options):
        with self.stream:
            return self._array.__dlpack__(**options)


class BeforeVersion1(WithDLPack):
    def __dlpack__(self, stream=None):
        return super().__dlpack__(stream=stream)


class WithInterface(Tensor):
    @property
    def __cuda_array_interface__(self):
        return self._array._data.__array_interface__ | {"stream": self.stream.ptr}


@pytest.fixture
def gpu(monkeypatch):
    with open_kind("cuda-standin") as device:
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        yield device


@pytest.fixture
def resident(gpu):
    return collection_on(gpu, FILES)


@pytest.mark.parametrize("kind", [WithDLPack, WithInterface])
@pytest.mark.parametrize("named", [False, True])
def test_device_arrays_are_neither_copied_nor_waited_for(resident, kind, named):
    theirs, stream = cupy.Stream(), cupy.Stream() if named else None
    ids, xy = kind(IDS, theirs), kind(XY, theirs)
    before = cupy.state.host_waits, cupy.state.bytes_copied
    pixels = resident.pixels(ids, xy, stream=stream)
    samples = resident.sample(ids, xy, stream=stream)
    crops = resident.crops(ids, xy, (6, 5), stream=stream)
    assert (cupy.state.host_waits, cupy.state.bytes_copied) == before
    del ids, xy  # before anything has run
    np.testing.assert_array_equal(pixels.get(), PIXELS)
    np.testing.assert_array_equal(crops.get(), cut(TRUTHS, IDS, XY, (6, 5)))
    np.testing.assert_array_equal(samples.get(), resident.sample(IDS, XY).get())


@pytest.mark.parametrize(
    "named",
    [lambda s: s, lambda s: s.ptr, lambda s: SimpleNamespace(cuda_stream=s.ptr)],
    ids=["protocol", "int", "old"],
)
def test_a_call_with_out_runs_on_its_stream_alone(resident, named):
    stream = cupy.Stream()
    ids, xy, out = (WithDLPack(values, stream) for values in (IDS, XY, np.zeros_like(PIXELS)))
    assert resident.pixels(ids, xy, out=out, stream=named(stream)) is out
    cupy.get_current_stream().synchronize()
    assert not np.array_equal(out._array._data, PIXELS)
    stream.synchronize()
    np.testing.assert_array_equal(out._array._data, PIXELS)


def test_cupys_arrays_keep_the_order_of_its_current_stream(resident):
    with cupy.Stream():
        ids, xy = cupy.empty(IDS.shape, IDS.dtype), cupy.asarray(XY)
        ids.set(IDS)
        pixels = resident.pixels(ids, xy, stream=cupy.Stream())
        ids.set(IDS * 0)
        np.testing.assert_array_equal(pixels.get(), PIXELS)


def test_an_interfaces_stream_waits_for_the_call(resident):
    theirs = cupy.Stream()
    out = WithInterface(np.zeros_like(PIXELS), theirs)
    resident.pixels(cupy.asarray(IDS), cupy.asarray(XY), out=out)
    theirs.synchronize()
    np.testing.assert_array_equal(out._array._data, PIXELS)


def test_arguments_are_let_go_once_their_call_has_run(resident, gpu):
    for _ in range(3):
        resident.pixels(cupy.asarray(IDS), cupy.asarray(XY)).get()
    assert len(gpu._running) == 1


def test_a_stream_that_was_set_by_use_stays_the_current_one(resident):
    stream = cupy.Stream().use()
    try:
        for named in (None, cupy.Stream()):
            crops = resident.crops(cupy.asarray(IDS), cupy.asarray(XY), (6, 5), stream=named)
            assert cupy.get_current_stream() is stream
            np.testing.assert_array_equal(crops.get(), cut(TRUTHS, IDS, XY, (6, 5)))
    finally:
        cupy.Stream(0).use()


def test_a_loop_that_never_waits_holds_a_bounded_amount(resident, gpu):
    ids, xy, before = cupy.asarray(IDS), cupy.asarray(XY), cupy.state.allocated
    gpu.memory = 8 * (size := len(IDS) * 6 * 5 * 3)
    for _ in range(50):
        resident.crops(ids, xy, (6, 5))
        assert cupy.state.allocated - before <= gpu.memory + size
    assert len(gpu._running) > 2


def test_a_call_with_no_room_waits_for_the_earlier_ones_and_tries_again(resident, monkeypatch):
    ids, xy, size = cupy.asarray(IDS), cupy.asarray(XY), len(IDS) * 6 * 5 * 3
    gc.collect()
    monkeypatch.setattr(cupy.state, "capacity", cupy.state.allocated + 3 * size)
    for _ in range(10):
        crops = resident.crops(ids, xy, (6, 5))
    np.testing.assert_array_equal(crops.get(), cut(TRUTHS, IDS, XY, (6, 5)))
    with pytest.raises(ge.DeviceError, match="ran out of memory"):
        resident.crops(ids, xy, (60, 50))


def test_a_dlpack_array_makes_the_calls_stream_wait_for_its_librarys_current_one(resident):
    """So a draw overlaps a training step only if PyTorch's current stream is the draw's own during the call."""
    for is_current, expected in ((False, ["step"]), (True, [])):
        training, drawing, ran = cupy.Stream(), cupy.Stream(), []
        tensors = [WithDLPack(values, drawing if is_current else training) for values in (IDS, XY, PIXELS)]
        training.launch_host_func(ran.append, "step")
        resident.pixels(*tensors[:2], out=tensors[2], stream=drawing)
        drawing.synchronize()
        assert ran == expected


def test_resized_crops_from_boxes_on_the_device_never_wait(resident):
    theirs, extent, flip = cupy.Stream(), np.tile([6, 5], (len(IDS), 1)), IDS % 2 == 0
    ids, xy, boxes, flips = (WithDLPack(values, theirs) for values in (IDS, XY, extent, flip))
    before = cupy.state.host_waits, cupy.state.bytes_copied
    crops = resident.crops(ids, xy, (6, 5), extent=boxes, flip=flips, mean=0.5, std=0.25, dtype="bfloat16")
    assert (cupy.state.host_waits, cupy.state.bytes_copied) == before
    truth = np.where(flip[:, None, None, None], *(cut(TRUTHS, IDS, XY, (6, 5))[:, :, ::step] for step in (-1, 1)))
    np.testing.assert_allclose(crops, (truth / 255 - 0.5) / 0.25, rtol=1 / 256, atol=1e-6)
    wild = cupy.asarray(np.array([[-9, 1 << 40]] * len(IDS)))
    one_column = resident.crops(ids, xy, 4, extent=wild, dtype="float32").get()
    assert np.ptp(one_column, axis=2).max() < 1e-5 < np.ptp(one_column, axis=1).max()


def test_device_arrays_may_be_views_of_any_integers_and_mix_with_the_hosts(resident):
    table = cupy.asarray(np.column_stack([XY[:, ::-1], IDS])[::-1].astype(np.int32))[::-1]
    for ids, xy in ((table[:, 2], table[:, 1::-1]), (cupy.asarray(IDS.astype(np.uint8)), XY), (IDS, table[:, 1::-1])):
        np.testing.assert_array_equal(resident.pixels(ids, xy).get(), PIXELS)
    np.testing.assert_array_equal(resident.pixels(IDS, XY, out=np.zeros_like(PIXELS)), PIXELS)


def test_bad_indices_from_the_device_are_clamped(resident):
    ids, xy = cupy.asarray(np.array([-5, 1 << 40])), cupy.asarray(np.array([[-1, 1 << 35], [1 << 62, -(1 << 62)]]))
    first, last = TRUTHS[0], TRUTHS[-1]
    np.testing.assert_array_equal(resident.pixels(ids, xy).get(), [first[-1, 0], last[0, -1]])
    np.testing.assert_array_equal(resident.crops(ids, xy, (3, 2)).get(), [first[-2:, :3], last[:2, -3:]])
    too_large = resident.crops(ids, xy, (80, 80)).get()[0]
    np.testing.assert_array_equal(too_large, np.pad(first, [(0, 80 - side) for side in first.shape[:2]] + [(0, 0)]))
    assert np.isfinite(resident.sample(ids, cupy.asarray(np.array([[np.nan, np.inf], [-np.inf, 1e300]]))).get()).all()


def test_what_cuda_cannot_use_is_named(resident, gpu, monkeypatch):
    elsewhere = cupy.asarray(IDS)
    elsewhere.device = SimpleNamespace(id=1)
    with pytest.raises(ge.OptionError, match="ids lies on CUDA device 1, and the images on 0"):
        resident.pixels(elsewhere, XY)
    with pytest.raises(ge.OptionError, match="stream must be a CUDA stream"):
        resident.pixels(IDS, XY, stream="fast")
    with pytest.raises(ge.OptionError, match="the cpu back end cannot write to"):
        ge.Collection(FILES, backend="cpu").pixels(IDS, XY, out=cupy.asarray(PIXELS))
    monkeypatch.setattr(cupy.state, "free_bytes", 1000)
    with pytest.raises(ge.DeviceError, match=r"needs at least [\d,]+ bytes, and Stand-in has room for 1,000"):
        collection_on(gpu, FILES)


def test_a_pickle_brings_the_images_back_from_the_device(resident, gpu):
    with mock.patch.object(collection_module, "open_device", lambda compute: compute.backend == "cuda" and gpu):
        again = pickle.loads(pickle.dumps(resident))
    np.testing.assert_array_equal(again.pixels(IDS, XY).get(), PIXELS)


@pytest.mark.parametrize("kind", [WithDLPack, BeforeVersion1, WithInterface])
def test_factor_takes_a_stack_from_the_device(gpu, kind):
    stack = noise(3, 8, 12, 3)
    factoring = ge.factor(kind(stack, cupy.Stream()), exact=True, backend="cpu")
    np.testing.assert_array_equal([factoring.reconstruct(image=n) for n in range(3)], stack)


@pytest.mark.xdist_group("torch")
def test_pytorchs_tensors_and_integers_work_wherever_ours_do():
    torch = pytest.importorskip("torch")
    collection, one = ge.Collection(FILES, backend="cpu", threads=torch.tensor(1)), torch.tensor(1)
    out = torch.empty(len(IDS), 3, 5, 6, dtype=torch.float16)
    ids, xy = torch.from_numpy(IDS), torch.from_numpy(XY.T.copy()).T
    collection.crops(ids, xy, torch.tensor([6, 5]), dtype=torch.float16, layout="nchw", out=out)
    np.testing.assert_allclose(out.permute(0, 2, 3, 1), cut(TRUTHS, IDS, XY, (6, 5)) / 255, atol=1 / 4096)
    np.testing.assert_array_equal(collection[one], TRUTHS[1])
    with pytest.raises(ge.OptionError, match="detach"):
        collection.sample(ids, xy.float().requires_grad_())

    stack = torch.from_numpy(noise(2, 3, 8, 12))
    factoring = ge.factor(stack.permute(0, 2, 3, 1), exact=True, backend="cpu")
    corner = factoring.reconstruct(image=one, region=torch.tensor([1, 2, 4, 3]), level=one - 1)
    np.testing.assert_array_equal(corner, stack[1, :, 2:5, 1:5].permute(1, 2, 0))
    with pytest.raises(ge.InputError, match=r"\(2, 3, 8, 12\) is not \(images, height, width"):
        ge.factor(stack)
