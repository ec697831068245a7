"""Videos as inputs: their frames are a collection."""

import sys
import tracemalloc

import av
import numpy as np
import pytest
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.images.collect import collect
from gpu_epitome.limits import MAX_PIXELS


def panning(count, height=48, width=64, channels=3, dtype=np.uint8):
    scene = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (height, width + count, channels), dtype)
    return [np.ascontiguousarray(scene[:, n : n + width]) for n in range(count)]


def film(path, frames, codec="ffv1", given="rgb24", stored="bgr0", rotation=0, options=None):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=25)
        stream.height, stream.width = frames[0].shape[:2]
        stream.pix_fmt = stored
        if rotation:
            stream.set_display_rotation(rotation)
        for pixels in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels.squeeze(), format=given)))
        container.mux(stream.encode())
    return path


def pixels_of(source, **keywords):
    return [picture.pixels for picture in collect(source, MAX_PIXELS, **keywords)]


def test_every_nth_frame_is_factored(tmp_path):
    frames = panning(7)
    result = ge.factor(film(tmp_path / "pan.mkv", frames), exact=True, every=3)
    assert [image.name for image in result.images] == ["pan-0000", "pan-0001", "pan-0002"]
    assert np.array_equal([result.reconstruct(image=n) for n in range(3)], frames[::3])


@pytest.mark.parametrize(
    ("channels", "dtype", "given", "stored"),
    [(1, np.uint8, "gray", "gray"), (4, np.uint8, "rgba", "bgra"), (3, np.uint16, "rgb48le", "gbrp16le")],
)
def test_a_frame_keeps_its_channels_and_depth(tmp_path, channels, dtype, given, stored):
    frames = panning(2, channels=channels, dtype=dtype)
    read = pixels_of(film(tmp_path / "a.mkv", frames, given=given, stored=stored))
    assert read[0].dtype == dtype and np.array_equal(read, frames)


@pytest.mark.parametrize("name", ["a.mp4", "a.mov", "a.avi", "a.mts"])
def test_containers_are_told_by_content(tmp_path, name):
    frames = [np.full((48, 64, 3), 40 * n, np.uint8) for n in range(6)]
    path = film(tmp_path / name, frames, "libx264", stored="yuv420p").rename(tmp_path / "named.png")
    assert np.abs(np.array(pixels_of(path), int) - frames).max() < 4


def test_a_phone_held_upright_gives_upright_frames(tmp_path):
    frames = panning(2)
    path = film(tmp_path / "a.mov", frames, "png", stored="rgb24", rotation=90)
    assert np.array_equal(pixels_of(path), [np.rot90(frame) for frame in frames])


def test_a_folders_videos_are_read_only_when_asked_for(tmp_path):
    film(tmp_path / "pan.mkv", panning(4))
    Image.fromarray(panning(1)[0]).save(tmp_path / "still.png")
    (still,) = collect(tmp_path, MAX_PIXELS)
    assert "skipped 1 .mkv file; --every reads videos too" in still.notes[0]
    assert len(pixels_of(tmp_path, every=2)) == 3


def test_a_batch_gives_each_video_one_file(tmp_path):
    (tmp_path / "in").mkdir()
    frames = panning(5)
    film(tmp_path / "in" / "pan.mkv", frames)
    done = ge.batch(tmp_path / "in", tmp_path / "out", every=2, exact=True, workers=1)
    collection = ge.Collection(tmp_path / "out", backend="cpu")
    assert done.written == 1 and np.array_equal([collection[n] for n in range(len(collection))], frames[::2])


def test_frames_are_not_all_held(tmp_path):
    frames = panning(40, 128, 128)
    path = film(tmp_path / "a.mkv", frames)
    tracemalloc.start()
    read, (_, peak) = pixels_of(path), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(read) == 40 and peak < 8 * frames[0].nbytes


@pytest.mark.parametrize(
    ("name", "options"), [("a.mp4", None), ("a.mp4", {"movflags": "faststart"}), ("a.mkv", None), ("a.avi", None)]
)
def test_a_video_that_is_cut_short_is_refused(tmp_path, name, options):
    path = film(tmp_path / name, panning(12), "libx264", stored="yuv420p", options=options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ge.InputError, match=f"{name}: the file is cut short"):
        pixels_of(path)


def test_refusals_say_what_to_do(tmp_path, monkeypatch):
    path = film(tmp_path / "a.mkv", panning(4))
    with pytest.raises(ge.InputError, match=r"a\.mkv: .*over the limit.*--every"):
        ge.factor(path, max_pixels=3 * 48 * 64)
    with pytest.raises(ge.OptionError, match="every must be"):
        ge.factor(path, every=0)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ge.InputError, match=r"a\.mkv: .*gpu-epitome\[video\]"):
        ge.factor(path)
