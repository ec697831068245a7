"""From folders of classes, masks and tars to the batches of a training loop."""

import sys

import fake_cupy
import numpy as np
import pytest
from collected import collection_on
from conftest import open_kind
from in_process import without_dask
from PIL import Image
from samples import photo

import gpu_epitome as ge

torch = pytest.importorskip("torch")
from gpu_epitome.torch import Loader, _Boxes, _holds_masks  # noqa: E402

pytestmark = pytest.mark.xdist_group("torch")
NAMES = ["ant/0", "ant/1", "bee/2", "bee/3", "bee/4", "cat/5", "cat/6"]
AS_THEY_ARE = {"crop": "random", "flip": 0, "shuffle": False}


def mask_of(n):
    return (np.indices((40 + n, 56)).sum(0) // 16 * 30 + n).astype(np.uint8)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """One batch with images, masks and depth. The red of an image is its mask."""
    folder = tmp_path_factory.mktemp("training")
    for n, name in enumerate(NAMES):
        pixels = photo(height=40 + n, width=56, left=30 * n).copy()
        pixels[..., 0] = mask_of(n)
        parts = {"images": pixels, "masks": mask_of(n), "depth": mask_of(n).astype(np.uint16) * 300}
        for part, samples in parts.items():
            (path := folder / "in" / part / f"{name}.png").parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(samples).save(path)
    with pytest.MonkeyPatch.context() as patch:
        without_dask(patch)
        assert not ge.batch(folder / "in", folder / "out", effort="instant", kind="masks/*=labels").failures
    return folder / "out"


def opened(folder, **options):
    return ge.Collection(folder, device="cpu", **options)


def order(loader):
    return torch.cat([batch["index"] for batch in loader]).tolist()


def test_an_epoch_has_each_image_once_with_its_label(out):
    loader = Loader(images := opened(out / "images"), 3, (16, 24), mean=0.5, std=0.5, channels_last=True)
    batches = list(loader)
    assert (images.names, images.classes, len(loader)) == (tuple(NAMES), ("ant", "bee", "cat"), 3)
    assert [batch["image"].shape for batch in batches] == [(3, 3, 16, 24), (3, 3, 16, 24), (1, 3, 16, 24)]
    assert batches[0]["image"].is_contiguous(memory_format=torch.channels_last) and batches[0]["image"].min() < 0
    pairs = sorted(pair for batch in batches for pair in zip(batch["index"].tolist(), batch["label"].tolist()))
    assert pairs == list(enumerate([0, 0, 1, 1, 1, 2, 2]))
    assert [len(order(Loader(images, size, 8, drop_last=True))) for size in (3, 7)] == [6, 7]
    assert list(Loader(images, 8, 8, drop_last=True)) == []


def test_epochs_differ_and_seeds_repeat(out):
    def crops(loader):
        return torch.cat([batch["image"] for batch in loader])

    loader, again = (Loader(opened(out / "images"), 4, 8, seed=3) for _ in range(2))
    first, second = crops(loader), crops(loader)
    again.set_epoch(1)
    assert not torch.equal(first, second) and torch.equal(crops(again), second) and torch.equal(crops(again), second)
    assert not torch.equal(first, crops(Loader(opened(out / "images"), 4, 8, seed=4)))


@pytest.mark.parametrize("is_sharded", [False, True])
def test_ranks_get_equal_shares_that_cover_the_set(out, is_sharded):
    seen = []
    for rank in range(3):
        images = opened(out / "images", shard=(rank, 3) if is_sharded else None)
        loader = Loader(images, 2, 8) if is_sharded else Loader(images, 2, 8, rank=rank, world_size=3)
        seen += [(images.names[n], images.classes[images.labels[n]]) for n in order(loader)]
        assert (len(seen), len(loader), len(images) < 7) == (3 * rank + 3, 2, is_sharded)
    assert set(seen) == {(name, name[:3]) for name in NAMES}


def test_ranks_come_from_torch_distributed(out, monkeypatch):
    for name, value in {"is_initialized": True, "get_rank": 1, "get_world_size": 2}.items():
        monkeypatch.setattr(torch.distributed, name, lambda value=value: value)
    assert order(Loader(opened(out / "images"), 8, 8, shuffle=False)) == [1, 3, 5, 0]
    assert len(order(Loader(opened(out / "images"), 8, 8, world_size=1))) == 7


@pytest.mark.parametrize("crop", ["random-resized", "random", "center"])
def test_masks_and_depth_are_joined_by_name_cropped_alike_and_stay_integers(out, crop):
    images = opened(out / "images", names=NAMES[:1] + NAMES[2:])
    parts = {"image": images, "mask": opened(out / "masks"), "depth": opened(out / "depth")}
    (batch,) = Loader(parts, 6, 48, crop=crop, shuffle=False)
    masks, is_void = batch["mask"], batch["mask"] == 255
    assert (masks.shape, masks.dtype, bool(is_void.any())) == ((6, 48, 48), torch.int64, crop == "random")
    assert [set((mask[mask < 255] % 30).tolist()) for mask in masks] == [{n} for n in (0, 2, 3, 4, 5, 6)]
    assert torch.equal(batch["depth"], 300 * masks * ~is_void)
    assert ((batch["image"][:, 0] * 255 - masks * ~is_void).abs() < 15).float().mean() > 0.97


def test_a_partner_that_is_missing_or_of_another_size_is_named(out):
    with pytest.raises(ge.OptionError, match="'mask' lacks 5 of the first collection's images, such as 'bee/2'"):
        Loader({"image": opened(out / "images"), "mask": opened(out / "masks", names="ant/*")})
    one, other = (opened(ge.factor(mask_of(n), effort="instant", backend="cpu")) for n in range(2))
    with pytest.raises(ge.OptionError, match="'image' is 56x41 in 'mask', and 56x40 in the first"):
        Loader({"image": one, "mask": other})


def test_a_stray_alpha_is_left_out_and_the_centre_is_imagenets():
    rgba = np.dstack([photo(height=64, width=80), np.full((64, 80), 200, np.uint8)])
    images = opened(ge.factor([photo(height=64, width=80), rgba], effort="instant", psnr=40, backend="cpu"))
    (batch,) = Loader(images, 2, 56, crop="center", mean=(0, 0, 0), shuffle=False)
    truth = np.stack([image[4:60, 12:68] for image in images])
    truth = truth[..., :3] * (truth[..., 3:] / 255)  # over black
    np.testing.assert_allclose(batch["image"].permute(0, 2, 3, 1) * 255, truth, atol=1e-3)


@pytest.mark.parametrize("alpha", ["coverage", "data"])
@pytest.mark.parametrize("channels", [2, 4])
def test_what_a_stray_alpha_hides_is_black(channels, alpha):
    colour = photo(height=16, width=16)[..., : channels - 1]
    ramp = np.broadcast_to(np.arange(0, 256, 17, np.uint8)[:, None], (16, 16, 1))
    images = opened(ge.factor([colour, np.dstack([colour, ramp])], exact=True, alpha=alpha, backend="cpu"))
    (batch,) = Loader(images, 2, 16, crop="random", flip=False, mean=0.5, std=0.25, shuffle=False)
    shown = (batch["image"].permute(0, 2, 3, 1) * 0.25 + 0.5) * 255
    np.testing.assert_allclose(shown, [colour, colour * (ramp / 255 if alpha == "coverage" else 1)], atol=0.01)


def factored(images, **options):
    return opened(ge.factor(list(images), effort="instant", backend="cpu", **options))


@pytest.mark.parametrize(
    ("keys", "is_coloured"), [(("image", "mask"), False), (("mask", "image"), False), (("image", "mask"), True)]
)
def test_masks_that_might_be_drawings_are_not_guessed_at(keys, is_coloured):
    deep = [photo(height=40, width=56, left=30 * n)[..., 0] * np.uint16(200) for n in range(3)]
    mask = np.dstack([mask_of(0), 0 * mask_of(0), mask_of(0)]) if is_coloured else mask_of(0)
    collections = {"image": factored(deep), "mask": factored([mask] * 3)}
    named = {key: collections[key] for key in keys}
    with pytest.raises(ge.OptionError, match="'mask' looks like masks"):
        Loader(named)
    for integers, dtype in ((["mask"], torch.int64), ([], torch.float32)):
        (batch,) = Loader(named, 3, 32, integers=integers)
        assert (batch["image"].dtype, batch["mask"].dtype) == (torch.float32, dtype)


def test_a_drawing_beside_its_depth_is_a_picture():
    drawing = np.dstack([mask_of(0), 0 * mask_of(0), mask_of(0)])
    (batch,) = Loader({"image": factored([drawing]), "depth": factored([mask_of(0) * np.uint16(9)])}, 1, 32)
    assert (batch["image"].dtype, batch["depth"].dtype) == (torch.float32, torch.int64)


def test_masks_are_looked_at_on_cuda_too(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    with open_kind("cuda-standin") as device:
        assert _holds_masks(collection_on(device, ge.factor(mask_of(0), effort="instant", backend="cpu")))


def test_masks_that_would_not_arrive_as_they_were_are_refused():
    images, fine = factored([photo(height=40, width=56)] * 3), photo(height=40, width=56)[..., 0]
    with pytest.raises(ge.OptionError, match="must not be blended; factor them with --kind labels"):
        Loader({"image": images, "mask": factored([mask_of(0), mask_of(0), fine])})
    mixed = [mask_of(0), mask_of(0), mask_of(0) * np.uint16(3)]
    with pytest.raises(ge.OptionError, match="the numbers in 'image-0000' would change"):
        Loader({"image": images, "mask": factored(mixed)})
    (batch,) = Loader({"image": images, "mask": factored(mixed, kind="labels")}, 3, (40, 56), **AS_THEY_ARE)
    assert np.array_equal(batch["mask"], mixed)


def test_a_partner_in_two_versions_or_among_the_first_is_refused(tmp_path, monkeypatch):
    without_dask(monkeypatch)
    for version in (1, 2):
        (tmp_path / f"v{version}").mkdir()
        Image.fromarray(photo(height=40, width=56)).save(tmp_path / f"v{version}/7.png")
        Image.fromarray(mask_of(0) + version).save(tmp_path / f"v{version}/7.seg.png")
        ge.batch(tmp_path / f"v{version}", tmp_path / "out", effort="instant")
    photos, masks = (opened(tmp_path / "out", names=names) for names in (["7"], "*.seg*"))
    with pytest.raises(ge.OptionError, match=r"'mask' has both '7\.seg' and '7\.seg~2'"):
        Loader({"image": photos, "mask": masks})
    with pytest.raises(ge.OptionError, match="holds several images of that sample"):
        Loader({"image": opened(tmp_path / "out"), "mask": opened(tmp_path / "out", names="*.seg")})


def test_random_boxes_fit_and_spread_over_their_ranges():
    sizes = torch.tensor([[500, 400], [1, 1], [1000, 3]]).repeat(2000, 1)
    xy, extent = _Boxes("random-resized", 8, 8, (0.1, 0.5), (0.75, 4 / 3)).draw(sizes, torch.Generator().manual_seed(0))
    assert (xy >= 0).all() and (extent >= 1).all() and (xy + extent <= sizes).all()
    shares, ratios = extent[::3].prod(1) / 200_000, extent[::3, 0] / extent[::3, 1]
    found = [shares.min(), shares.mean(), shares.max(), ratios.min(), ratios.log().mean().exp(), ratios.max()]
    np.testing.assert_allclose(found, [0.1, 0.3, 0.5, 0.75, 1, 4 / 3], rtol=0.03)
    assert (xy[::3] == 0).any() and (xy + extent == sizes)[::3].any()


def test_a_collection_has_the_habits_of_a_sequence_and_knows_its_sources_paths(out):
    images, whole = opened(out / "images"), opened(out)
    assert images.sizes.tolist() == [[56, 40 + n] for n in range(7)]
    assert [image.shape[0] for image in images[-3::2]] == [44, 46] and images[-1].shape == (46, 56, 3)
    for path in ("bee/3", "./bee/3.png", "images\\bee\\3.png", out.parent / "in/images/bee/3.png"):
        assert path in images and images.index(path) == 3
    assert "in/masks/ant/0.png" in whole and "other/masks/ant/0.png" not in whole
    assert not any(name in images for name in ("masks/bee/3.png", "3", 3))
    assert (opened(out / "images/bee").names, opened(out / "images/bee").classes) == (("2", "3", "4"), ())


@pytest.mark.parametrize("options", [{}, {"dtype": torch.bfloat16, "channels_last": True, "crop": "random"}])
def test_on_cuda_its_tensors_are_read_and_written_where_they_lie(out, options, monkeypatch):
    """PyTorch's tensors pass for the stand-in's. They do not wait for its stream, so each call is waited for."""

    def epoch(opening):
        named = {"image": opening(out / "images"), "mask": opening(out / "masks")}
        return list(Loader(named, 4, (12, 40), mean=0.5, std=0.25, **options))

    def crops(*arguments, launch=ge.Collection.crops, **more):
        launch(*arguments, **more)
        fake_cupy.get_current_stream().synchronize()

    expected, capsule = epoch(opened), torch.Tensor.__dlpack__
    with open_kind("cuda-standin") as device:
        monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
        monkeypatch.setattr("gpu_epitome.resident.collection.open_device", lambda _: device)
        monkeypatch.setattr(ge.Collection, "device", "cpu")
        monkeypatch.setattr(ge.Collection, "crops", crops)
        monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda _: (2, 0))
        monkeypatch.setattr(torch.Tensor, "__dlpack__", lambda tensor, **_: capsule(tensor, max_version=(1, 0)))
        found = epoch(lambda folder: ge.Collection(folder, backend="cuda"))
    assert (device.counters.launches["resized"], device.counters.bytes_downloaded) == (4, 0)
    torch.testing.assert_close(found, expected, atol=0.02, rtol=0)
