"""The block-compressed formats."""

from dataclasses import dataclass

from ..options import ASTC_BLOCKS


@dataclass(frozen=True)
class Format:
    """A block-compressed format: its block, and what each graphics API calls it."""

    name: str
    block_bytes: int
    channels: int  # that it stores
    vulkan: int  # its UNORM number in each API
    opengl: int
    dxgi: int | None = None
    block: tuple[int, int] = (4, 4)  # width, height

    @property
    def texel_bytes(self) -> float:
        return self.block_bytes / (self.block[0] * self.block[1])

    def grid(self, width: int, height: int) -> tuple[int, int]:
        """Rows and columns of blocks."""
        return -(-height // self.block[1]), -(-width // self.block[0])

    def size(self, width: int, height: int) -> int:
        rows, columns = self.grid(width, height)
        return rows * columns * self.block_bytes

    def plane_channels(self, planes: int) -> list[int]:
        """Which of a texel's red, green, blue and alpha hold a page's planes."""
        return [0, 3] if planes == 2 and self.channels == 4 else list(range(planes))


FORMATS = {
    form.name: form
    for form in (
        Format("bc1", 8, 3, 131, 0x83F0, 71),
        Format("bc3", 16, 4, 137, 0x83F3, 77),
        Format("bc4", 8, 1, 139, 0x8DBB, 80),
        Format("bc5", 16, 2, 141, 0x8DBD, 83),
        Format("bc7", 16, 4, 145, 0x8E8C, 98),
        Format("etc2", 8, 3, 147, 0x9274),
        Format("etc2a", 16, 4, 151, 0x9278),
        *(
            Format(f"astc{width}x{height}", 16, 4, 157 + 2 * n, 0x93B0 + n, block=(width, height))
            for n, (width, height) in enumerate(ASTC_BLOCKS)
        ),
    )
}
