import numpy as np
import pytest

from gpu_epitome.charts import pack as packing
from gpu_epitome.factoring.layout import MATRIX_ONE, PAGE, XX, YY, X, Y
from gpu_epitome.methods.wang.grow import Grower, mask_rows


def scattered(count, seed=0):
    random = np.random.default_rng(seed)
    return np.column_stack([random.integers(0, 140, (count, 2)), random.integers(1, 7, (count, 2)), np.arange(count)])


@pytest.mark.parametrize(("count", "page_side", "pages"), [(1, 4096, 1), (700, 4096, 1), (1500, 64, 3)])
def test_every_footprint_arrives_whole(count, page_side, pages):
    rectangles = scattered(count)
    packed = packing.pack(rectangles, (150, 150), 1, (24,), (1.0, 0.8), page_side=page_side)
    assert len(packed.origins) >= pages
    assert max(packed.origins.shape[1:]) <= page_side
    values = np.zeros((count, 15), np.int64)
    values[:, X : Y + 1], values[:, [XX, YY]] = rectangles[:, :2] * 256, MATRIX_ONE
    packed.move(values, np.arange(count))
    for (x, y, width, height, _), entry in zip(rectangles, values):
        offsets = np.indices((width, height)).reshape(2, -1)
        column, row = entry[X : Y + 1, None] // 256 + entry[XX : YY + 1].reshape(2, 2) // MATRIX_ONE @ offsets
        np.testing.assert_array_equal(
            packed.origins[entry[PAGE], row, column] >> 3, (y + offsets[1]) * 150 + x + offsets[0]
        )


def test_turning_lets_two_ls_interlock():
    ell = np.array([(0, 0, 1, 3, 0), (0, 2, 2, 1, 0)])
    both = np.concatenate([ell, ell + np.array([5, 0, 0, 0, 1])])
    sizes = [packing.pack(both, (3, 8), 4, (64,), (1.0, 1.4), turns=turns).origins.size for turns in (True, False)]
    assert sizes[0] <= 9 < sizes[1]


def test_growth_keeps_the_one_place_that_serves_everybody():
    square = np.uint64(0x0303)
    own = np.indices((6, 6)).reshape(2, -1).T * 2
    corners = np.stack([own, np.full_like(own, 5)], axis=1)
    grower = Grower(corners, np.full((36, 2), square), (12, 12), 8, 4)
    usable = np.ones((36, 2), bool)
    usable[0, 1] = False
    _, inside = grower.grow(usable)
    assert inside[:, 1].all()
    assert inside[0, 0]
    assert inside[:, 0].sum() <= 2
    assert mask_rows(corners[:1, 1], np.array([square])).tolist() == [[5, 5, 2, 1, 0], [5, 6, 2, 1, 0]]
