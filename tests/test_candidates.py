import numpy as np
from samples import photo

from gpu_epitome.factoring.layout import TEXEL, X, Y
from gpu_epitome.methods.cherigui.match_lists import shift_layout
from gpu_epitome.search.candidates import Candidates, plain_copies
from gpu_epitome.search.descriptors import Patches
from gpu_epitome.search.grids import corners_of
from gpu_epitome.search.group import Group
from gpu_epitome.search.probes import shifted_probes
from gpu_epitome.search.tiles import Tiles

BLOCKS = np.array([5, 6, 9])
CENTRES = corners_of((4, 4), 8)[BLOCKS] + 3.5


def image_as_its_own_page(device):
    y, x = np.indices((32, 32))
    smooth = 100 + 40 * np.sin(x / 3 + y * y / 150) + 40 * np.cos(y / 3 + x * x / 170)
    image = (smooth + photo("brick", 32, 32).reshape(32, 32) // 16).astype(np.uint8)[..., None]
    tiles = Tiles(Group.of_image(device, device.upload(image)), 8, 0)
    tiles.project(1)
    return tiles, tiles.page_of(image)


def test_klt_moves_the_slots_that_it_is_given_and_the_padding_stays_hidden(cpu):
    guesses = plain_copies(CENTRES[:, None] + [[0.5, 0.5], [0.5, 0.5], [-0.5, 0.25]])
    candidates = Candidates.upload(*image_as_its_own_page(cpu), BLOCKS, guesses)
    assert np.array_equal(candidates.download(), guesses)
    candidates.align(8, first_slot=1, affine=False)
    moved = candidates.download()
    assert np.array_equal(moved[:, 0], guesses[:, 0])
    assert abs(moved[:, 1:] - plain_copies(CENTRES[:, None])).max() < 0.1


def test_a_search_finds_each_blocks_own_place_and_a_patch_off_the_page_is_unusable(cpu):
    tiles, page = image_as_its_own_page(cpu)
    candidates = Candidates.upload(tiles, page, BLOCKS, plain_copies(np.zeros((3, 2, 2))))
    candidates.search(Patches.of_page(cpu, page, 8, corners_of((4, 4), 8), shifted_probes(8, 8)), range(1, 2))
    entries, errors = candidates.download_scores(*candidates.score(shift_layout(8, 1, 32, 32), largest_gain=1))
    assert np.array_equal(entries[:, 1, X : Y + 1], CENTRES * TEXEL)
    assert errors[:, 1].tolist() == [0] * 3 and (errors[:, 0] > 0).all()
