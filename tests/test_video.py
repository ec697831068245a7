"""Videos as inputs: their frames are a collection."""

import struct
import sys
from functools import partial

import av
import numpy as np
import pytest
from in_process import without_dask
from PIL import Image
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.basics.limits import MAX_PIXELS
from gpu_epitome.cli.commands import app
from gpu_epitome.images.collect import collect, stream
from gpu_epitome.options import Compute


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


def test_a_batch_gives_each_video_one_file(tmp_path, monkeypatch):
    without_dask(monkeypatch)
    (tmp_path / "in").mkdir()
    frames = panning(5)
    film(tmp_path / "in" / "pan.mkv", frames)
    done = ge.batch(tmp_path / "in", tmp_path / "out", every=2, exact=True)
    collection = ge.Collection(tmp_path / "out", backend="cpu")
    assert done.written == 1 and np.array_equal([collection[n] for n in range(len(collection))], frames[::2])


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
        ge.factor(path, max_pixels=3 * 48 * 64, compact=False)
    with pytest.raises(ge.OptionError, match="every must be"):
        ge.factor(path, every=0)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ge.InputError, match=r"a\.mkv: .*gpu-epitome\[video\]"):
        ge.factor(path)


def test_a_pattern_must_match_some_frame(tmp_path):
    path = film(tmp_path / "a.mkv", panning(2))
    assert [image.kind for image in ge.factor(path, kind="*-0001=data", exact=True).images] == ["color", "data"]
    with pytest.raises(ge.OptionError, match="matches no image"):
        ge.factor(path, kind="*-0002=data", exact=True)


def greys(count, first=0):
    return [np.full((48, 64, 3), 8 * n, np.uint8) for n in range(first, first + count)]


def numbers_of(path):
    return [round(pixels.mean() / 8) for pixels in pixels_of(path)]


def test_a_stream_has_no_limit_on_its_sum(tmp_path):
    frames = panning(5)
    found = stream(film(tmp_path / "a.mkv", frames), max_pixels=48 * 64, every=2)
    assert np.array_equal([picture.pixels for picture in found], frames[::2])


@pytest.mark.parametrize("swaps", [False, True])
@pytest.mark.parametrize(("x", "y"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_all_eight_matrices_are_applied(tmp_path, swaps, x, y):
    (frame,), (a, b, c, d) = panning(1), (0, y, x, 0) if swaps else (x, 0, 0, y)
    data = bytearray((path := film(tmp_path / "a.mov", [frame], "png", stored="rgb24")).read_bytes())
    struct.pack_into(">5i", data, data.rindex(b"tkhd") + 44, *(n << 16 for n in (a, b, 0, c, d)))
    path.write_bytes(data)
    assert np.array_equal(pixels_of(path), [(frame.swapaxes(0, 1) if swaps else frame)[::y, ::x]])


@pytest.mark.parametrize("codec", ["libvpx", "libvpx-vp9"])
def test_a_webms_alpha_is_kept_and_turned(tmp_path, codec):
    frame = np.full((48, 64, 4), 255, np.uint8)
    frame[:, :32, 3] = 0
    with av.open(str(tmp_path / "a.webm"), "w") as container:
        track = container.add_stream(codec, 25, {"auto-alt-ref": "0"}, width=64, height=48, pix_fmt="yuva420p")
        track.set_display_rotation(90)
        container.mux([*track.encode(av.VideoFrame.from_ndarray(frame, "rgba")), *track.encode()])
    assert np.abs(pixels_of(tmp_path / "a.webm")[0] - np.rot90(frame).astype(int)).mean() < 3


def test_every_track_is_read(tmp_path):
    colour, depth = panning(2), panning(2, 16, 16, 1, np.uint16)
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        first = container.add_stream("ffv1", 25, width=64, height=48, pix_fmt="bgr0")
        second = container.add_stream("ffv1", 25, width=16, height=16, pix_fmt="gray16le")
        for track, frames, form in ((first, colour, "rgb24"), (second, depth, "gray16le")):
            for pixels in frames:
                container.mux(track.encode(av.VideoFrame.from_ndarray(pixels.squeeze(), form)))
            container.mux(track.encode())
    assert all(np.array_equal(*pair) for pair in zip(pixels_of(tmp_path / "a.mkv"), colour + depth, strict=True))


@pytest.mark.parametrize("bits", [10, 12])
@pytest.mark.parametrize("is_full", [False, True])
def test_deep_white_and_opaque_reach_full_scale(tmp_path, bits, is_full):
    frame, top = av.VideoFrame(16, 16, form := f"yuva444p{bits}le"), (1 << bits) - 1
    for plane, value in zip(frame.planes, (top if is_full else 235 << bits - 8, top // 2 + 1, top // 2 + 1, top)):
        plane.update(np.full(plane.buffer_size // 2, value, "<u2").tobytes())
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        track = container.add_stream("ffv1", 25, width=16, height=16, pix_fmt=form)
        track.codec_context.color_range = frame.color_range = 1 + is_full
        container.mux([*track.encode(frame), *track.encode()])
    assert (pixels_of(tmp_path / "a.mkv")[0] == 65535).all()


@pytest.mark.parametrize(("name", "codec"), [("a.flv", "flv"), ("a.wmv", "wmv2"), ("a.mpg", "mpeg2video")])
def test_older_containers_are_read(tmp_path, name, codec):
    assert numbers_of(film(tmp_path / name, greys(6), codec, stored="yuv420p")) == list(range(6))


def test_a_mov_with_no_file_type_and_tags_that_are_not_utf8(tmp_path):
    path = film(tmp_path / "a.mov", greys(3), "png", stored="rgb24")
    path.write_bytes(path.read_bytes().replace(b"ftyp", b"skip").replace(b"VideoHandler", b"Vid\xe9oHandler"))
    assert numbers_of(path) == [0, 1, 2]


def test_joined_segments_are_read_and_a_lost_packet_is_refused(tmp_path):
    parts = [film(tmp_path / "a.ts", greys(4, n), "libx264", stored="yuv420p").read_bytes() for n in (0, 4)]
    (path := tmp_path / "a.ts").write_bytes(b"".join(parts))
    assert numbers_of(path) == list(range(8))
    data = film(path, panning(12), "libx264", stored="yuv420p").read_bytes()
    path.write_bytes(data[: 188 * 8] + data[188 * 9 :])
    with pytest.raises(ge.InputError, match="damaged"):
        pixels_of(path)


@pytest.mark.parametrize("name", ["cut.mp4", "cut.mkv", "cut.ts"])
def test_an_open_gop_that_was_cut_by_stream_copy_is_read(tmp_path, name):
    with av.open(source := str(tmp_path / f"not-{name}"), "w") as container:
        options = {"x264-params": "open-gop=1:keyint=12:bframes=3:b-adapt=0:scenecut=0"}
        track = container.add_stream("libx264", 25, options, width=64, height=48)
        for pixels in greys(30):
            container.mux(track.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(track.encode())
    with av.open(source) as whole, av.open(str(tmp_path / name), "w") as cut:
        track, packets = cut.add_stream_from_template(whole.streams[0]), [one for one in whole.demux() if one.size]
        for packet in packets[[n for n, one in enumerate(packets) if one.is_keyframe][1] :]:
            packet.stream = track
            cut.mux(packet)
    assert numbers_of(tmp_path / name) == list(range(12, 30))


def test_a_list_of_other_files_is_not_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    film(tmp_path / "a.mkv", panning(2))
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.mkv\n")
    with pytest.raises(ge.InputError, match="not an image in a known format"):
        pixels_of("list.mp4")


def test_one_frame_is_found_among_a_long_videos_files(tmp_path, monkeypatch):
    without_dask(monkeypatch)
    monkeypatch.setattr("in_process.Compute", partial(Compute, max_pixels=2 * 48 * 64))
    monkeypatch.chdir(tmp_path)
    ge.batch(film(tmp_path / "pan.mkv", frames := panning(6)), "out", exact=True, max_pixels=2 * 48 * 64)
    assert len(list((tmp_path / "out").rglob("*.epi"))) > 1
    CliRunner().invoke(app, ["reconstruct", "out", "--image", "pan-0005", "-o", "a.png"], catch_exceptions=False)
    assert np.array_equal(Image.open("a.png"), frames[5])


def test_the_limit_on_pixels_counts_a_frame_without_its_padding(tmp_path):
    path = film(tmp_path / "a.mp4", panning(2, 34, 66), "libx264", stored="yuv420p")
    assert len(list(stream(path, 34 * 66))) == 2
    with pytest.raises(ge.InputError, match="66x34 pixels is over the limit of 2,243"):
        list(stream(path, 34 * 66 - 1))
