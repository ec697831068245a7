"""Don't-care regions: `factor` with a mask of the pixels that are seen."""

import json

import numpy as np
import pytest
from PIL import Image
from samples import called, noise, photo, psnr
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli.commands import app
from gpu_epitome.encoder.margin import ignored_around
from gpu_epitome.search.group import COUNTED, MARGIN, UNSEEN

QUICK = {"psnr": 38, "effort": "instant"}
SEEN = np.pad(np.ones((37, 45), bool), ((22, 69), (19, 64)))


def psnr_on(mask, source, decoded):
    return psnr(source[mask][None], decoded[mask][None])


@pytest.mark.parametrize("repeats", [False, True])
def test_the_margin_is_what_a_bilinear_read_of_mip_3_takes_in(device, repeats):
    counted = noise(48, 64) > 254
    counted[0, 63] = True
    read = np.zeros((6, 8), bool)
    for y, x in np.argwhere(counted):
        rows, columns = (np.array([(at - 4) // 8, (at + 4) // 8]) for at in (y, x))
        read[np.ix_(*((rows % 6, columns % 8) if repeats else (rows.clip(0, 5), columns.clip(0, 7))))] = True
    wanted = np.where(counted, COUNTED, np.where(read.repeat(8, 0).repeat(8, 1), MARGIN, UNSEEN))
    assert np.array_equal(ignored_around(device, counted, repeats, True), wanted)
    assert (wanted == UNSEEN).any()


@pytest.mark.parametrize("around", ["flat", "noisy"])
def test_the_target_holds_on_the_mask_alone_whatever_lies_around_it(around):
    rest = noise(128, 128, 3) if around == "noisy" else 0
    source = np.where(SEEN[..., None], photo(height=128), rest).astype(np.uint8)
    factoring = ge.factor(source, care=SEEN, **QUICK)
    found = psnr_on(SEEN, source, factoring.reconstruct())
    assert 38 <= found < 38.4
    assert factoring.psnr == pytest.approx(found)
    worst = factoring.images[0].worst
    assert SEEN[worst.y, worst.x]


def test_unseen_pixels_cost_nothing_and_the_margin_serves_the_mips():
    source, near = photo(height=128), np.pad(np.ones((48, 64), bool), ((16, 64), (8, 56)))
    with_junk = np.where(near[..., None], source, noise(128, 128, 3))
    clean, junk = (ge.factor(one, care=SEEN, mipmaps=True, kind="data", **QUICK) for one in (source, with_junk))
    assert junk.memory_bytes <= 1.05 * clean.memory_bytes
    assert clean.memory_bytes < ge.factor(source, mipmaps=True, kind="data", **QUICK).memory_bytes / 2
    assert psnr_on(near & ~SEEN, source, junk.reconstruct()) > 36
    means = source.reshape(16, 8, 16, 8, 3).mean(axis=(1, 3))
    assert abs(junk.reconstruct(mip=3) - means)[near[::8, ::8]].max() < 4


def test_guards_hold_with_a_mask():
    source, kept = photo(height=128), np.indices((128, 128))[0] > 120
    decoded = ge.factor(source, care=SEEN, protect=kept, max_error=5, **QUICK).reconstruct()
    assert abs(decoded.astype(int) - source)[SEEN].max() <= 5
    assert np.array_equal(decoded[kept], source[kept])
    assert np.array_equal(ge.factor(source, care=SEEN, exact=True).reconstruct()[SEEN], source[SEEN])


def test_equal_images_with_different_masks_each_meet_their_own():
    source, masks = photo(height=128), [SEEN, SEEN[::-1, ::-1]]
    factoring = ge.factor([source, source], care=masks, psnr=38, effort="fast")
    assert min(psnr_on(mask, source, factoring.reconstruct(image=n)) for n, mask in enumerate(masks)) >= 38


def test_a_cut_out_keeps_its_coverage_where_it_is_seen():
    alpha = np.where(noise(128, 128) > 170, 255, 0).astype(np.uint8)
    alpha[64:] = 0
    source, seen = np.dstack([photo(height=128), alpha]), np.indices((128, 128))[0] < 40
    factoring = ge.factor(source, care=seen, mipmaps=True, alpha_cutoff=0.5, **QUICK)
    assert (factoring.reconstruct(mip=2)[:10, :, 3] >= 128).mean() == pytest.approx(1 / 3, abs=0.1)


def test_the_command_never_calls_it_exact(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo(height=128)).save("a.png")
    Image.fromarray(SEEN).save("seen.png")
    done = CliRunner().invoke(app, ["factor", "a.png", "-o", "a.epi", "--care", "seen.png", "--exact"])
    assert done.exit_code == 0
    assert "no error in what was read" in done.stdout


def test_mistakes_are_refused():
    with pytest.raises(ge.OptionError, match="care needs the compact form"):
        ge.factor(photo(height=128), care=SEEN, compact=False)
    with pytest.raises(ge.InputError, match="care mask is empty"):
        ge.factor(photo(height=128), care=SEEN & False)


@pytest.mark.parametrize("names", [("v1", "v10", "v2"), ("wall", "wall_2", "wall_3")])
@pytest.mark.parametrize("form", ["{}_mask", "mask_{}"])
def test_a_folders_masks_go_to_the_images_of_their_names(tmp_path, names, form):
    masks = {name: np.roll(SEEN[:96], 20 * place, axis=1) for place, name in enumerate(names)}
    for folder in ("images", "masks"):
        (tmp_path / folder).mkdir()
    for place, (name, mask) in enumerate(masks.items()):
        Image.fromarray(photo(left=place)).save(tmp_path / f"images/{name}.png")
        Image.fromarray(mask).save(tmp_path / f"masks/{form.format(name)}.png")
    result = ge.factor(tmp_path / "images", protect=tmp_path / "masks", **QUICK)
    for place, (name, mask) in enumerate(masks.items()):
        assert np.array_equal(result.reconstruct(image=name)[mask], photo(left=place)[mask])


def test_free_pixels_get_no_ssim(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.png")
    ge.factor(tmp_path / "a.png", care=SEEN[:96], **QUICK).save(tmp_path / "a.epi")
    result = json.loads(called("info", tmp_path / "a.epi", "--original", tmp_path / "a.png", "--json").stdout)
    assert "ssim" not in result["images"][0] and "SSIM and FLIP are left out" in result["notes"][0]
