"""Where a factoring's bytes go, for summaries and the viewer."""

from functools import cached_property

import numpy as np

from .compact import BLOCK, Compact, base_words, grid_of, index_words, record_starts, stream_bits
from .model import Contents, Placed, shared_image, stored_channels
from .transforms import transforms_of


def is_own_page(contents: Contents, image: Placed) -> bool:
    """Whether its entries read the image itself."""
    page, own = contents.atlases[image.atlas].shared, image.compact
    return bool(page and own and (page.base, page.residual) == (own.base, own.residual))


class Costs:
    """A residual does not say how long it is. It is taken to reach whatever starts next in its map."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._drawn = [*contents.images, *self.shared_pages().values()]
        starts: dict[int, set[int]] = {}
        for image in self._drawn:
            compact, owner = image.compact or Compact(), contents.map_owner(image.atlas)
            own = {image.start, image.mips, compact.base, compact.residual, len(contents.atlases[owner].map)}
            starts.setdefault(owner, set()).update(start for start in own if start is not None)
        self._starts = {owner: np.array(sorted(own)) for owner, own in starts.items()}

    def shared_pages(self) -> dict[int, Placed]:
        """Each as an image, by the first atlas that has it."""
        pages = {}
        for image in self._contents.images:
            atlas = self._contents.atlases[image.atlas]
            if atlas.shared:
                channels = stored_channels(image, atlas.planes, atlas.page_colours)
                pages[self._contents.page_owner(image.atlas)] = shared_image(atlas.shared, image, channels)
        return pages

    def _residual_end(self, image: Placed, residual: int) -> int:
        words, size = self._contents.atlases[image.atlas].map, (image.info.width, image.info.height)
        last = max(int(record_starts(words, residual, *size).max()), residual + index_words(*size) - 1)
        starts = self._starts[self._contents.map_owner(image.atlas)]
        return int(starts[np.searchsorted(starts, last, "right")])

    def block_bits(self, image: Placed) -> np.ndarray:
        """int[row][column]: the stream of each block of 16x16 pixels."""
        size = image.info.width, image.info.height
        if not image.compact or (residual := image.compact.residual) is None:
            return np.zeros(grid_of(*size, BLOCK), int)
        words = self._contents.atlases[image.atlas].map
        return stream_bits(words, residual, self._residual_end(image, residual), *size)

    def bytes_of(self, image: Placed) -> int:
        """Its base and its residual."""
        atlas, compact, words = self._contents.atlases[image.atlas], image.compact or Compact(), 0
        if compact.base is not None:
            texel_bytes = stored_channels(image, atlas.planes, atlas.page_colours) * atlas.depth // 8
            words += base_words(image.info.width, image.info.height, texel_bytes)
        if compact.residual is not None:
            words += self._residual_end(image, compact.residual) - compact.residual
        return 4 * words

    @cached_property
    def shared_bytes(self) -> int:
        """The shared pages. An image that is its own page has one residual, which does not count here too."""
        contents = self._contents
        own = {contents.page_owner(image.atlas) for image in contents.images if is_own_page(contents, image)}
        return sum(self.bytes_of(page) for owner, page in self.shared_pages().items() if owner not in own)

    @property
    def residual_bytes(self) -> int:
        """All the other bases and residuals. What twins have in common counts once."""
        owner = self._contents.map_owner
        once = {(owner(one.atlas), one.compact.base, one.compact.residual): one for one in self._drawn if one.compact}
        return sum(map(self.bytes_of, once.values())) - self.shared_bytes

    def pixels_from_entries(self, image: Placed) -> int:
        """Those that are drawn from the epitome."""
        atlas, info = self._contents.atlases[image.atlas], image.info
        if not atlas.layout or not atlas.layout.has_entries:
            return 0
        if not atlas.layout.holes:
            return info.width * info.height
        blocks = transforms_of(atlas, image)
        widths = np.minimum(blocks["side"], info.width - blocks["x"])
        heights = np.minimum(blocks["side"], info.height - blocks["y"])
        return int((widths.astype(np.int64) * heights).sum())
