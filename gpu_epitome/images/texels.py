"""The texel formats of DDS and KTX2 inputs, and one surface's bytes as pixels."""

import re
from dataclasses import dataclass

import numpy as np
from PIL import Image

from ..errors import EpitomeError, InputError
from ..textures.codecs import decode, decode_punch_through
from ..textures.eac import EAC_LARGEST, decode_eac
from ..textures.formats import FORMATS
from .foreign import TONE_MAP
from .samples import stretched, unsigned

_WHOLE_NUMBERS = ("UINT", "SINT")
_PILLOW_MODES = {"BC1": "RGBA", "BC2": "RGBA", "BC3": "RGBA", "BC4": "L", "BC5": "RGB", "BC7": "RGBA"}
_HALF_BLOCKS = ("BC1", "BC1_RGB", "BC4", "ETC2", "ETC2_A1", "EAC_R11")  # of 8 bytes; the others have 16
_PAGE_FORMATS = {"BC1_RGB": "bc1", "ETC2_A8": "etc2a"}  # where ours is not the name in small letters


@dataclass(frozen=True)
class PackedFormat:
    """Texels of whole bytes, lowest first."""

    texel_bytes: int
    fields: dict[str, tuple[int, int]]  # the lowest bit and the width of R, G, B and A, where it has them
    numeric: str = "UNORM"
    row_unit: int = 1  # rows are padded to a multiple of these bytes

    @classmethod
    def named(cls, channels: str, numeric: str, highest_first: bool = False) -> "PackedFormat":
        """From a name such as B5G6R5. X is unused."""
        parts, fields, bits = re.findall(r"([A-Z])(\d+)", channels), {}, 0
        for channel, width in parts[::-1] if highest_first else parts:
            fields[channel] = bits, int(width)
            bits += int(width)
        return cls(bits // 8, {name: fields[name] for name in "RGBA" if name in fields}, numeric)

    def size(self, width: int, height: int) -> int:
        row = width * self.texel_bytes
        return (row + -row % self.row_unit) * height

    def _channel(self, texels: np.ndarray, low: int, bits: int, deep: bool) -> np.ndarray:
        first, last = low // 8, (low + bits - 1) // 8
        values: np.ndarray = np.zeros(texels.shape[:2], np.uint32)
        for byte in range(last, first - 1, -1):
            values = values << 8 | texels[..., byte]
        values = values >> low % 8 & (1 << bits) - 1
        if self.numeric == "SNORM":
            values ^= 1 << bits - 1
        elif self.numeric in _WHOLE_NUMBERS and bits in (8, 16, 32):
            words = values.astype(f"u{bits // 8}")
            return unsigned(words.view(f"i{bits // 8}") if self.numeric == "SINT" else words)
        return stretched(values, (1 << bits) - 1, deep)

    def pixels(self, data: bytes | memoryview, width: int, height: int) -> np.ndarray:
        widest = max(bits for _, bits in self.fields.values())
        if widest > 16 and self.numeric not in _WHOLE_NUMBERS:
            raise InputError(f"its samples have {widest} bits, and at most 16 fit; scale them to 16")
        rows = np.frombuffer(data, np.uint8).reshape(height, -1)[:, : width * self.texel_bytes]
        texels = rows.reshape(height, width, self.texel_bytes)
        return np.dstack([self._channel(texels, *field, widest > 8) for field in self.fields.values()])

    @property
    def has_alpha(self) -> bool:
        return "A" in self.fields and len(self.fields) % 2 == 0


@dataclass(frozen=True)
class BlockFormat:
    """A block-compressed format."""

    name: str  # BC1 to BC7, BC1_RGB, ETC2, ETC2_A1, ETC2_A8, EAC_R11, EAC_RG11, or ASTC and a size such as 6x6
    numeric: str = "UNORM"
    is_page: bool = False  # of our own export, and so decoded with the rounding that docs/format/README.md fixes

    @property
    def page_format(self) -> str | None:
        """The name of the same format for an epitome's pages."""
        name = _PAGE_FORMATS.get(self.name, self.name.lower())
        return name if name in FORMATS and self.numeric != "SNORM" else None

    def grid(self, width: int, height: int) -> tuple[int, int, int]:
        """Rows, columns, and the bytes of a block."""
        rows, columns = FORMATS[self.page_format or "bc1"].grid(width, height)
        return rows, columns, 8 if self.name in _HALF_BLOCKS else 16

    def size(self, width: int, height: int) -> int:
        rows, columns, block_bytes = self.grid(width, height)
        return rows * columns * block_bytes

    def _by_pillow(self, blocks: np.ndarray) -> np.ndarray:
        name, is_signed = self.name[:3], self.numeric == "SNORM"
        if name == "BC4" and is_signed:  # Pillow has only the signed form with two channels
            return BlockFormat("BC5", "SNORM")._by_pillow(np.dstack([blocks, blocks]))[..., :1]
        size = 4 * blocks.shape[1], 4 * blocks.shape[0]
        form = int(name.removeprefix("BC")), f"{name}S" if is_signed else name
        pixels = np.atleast_3d(np.asarray(Image.frombytes(_PILLOW_MODES[name], size, blocks.tobytes(), "bcn", form)))
        return pixels[..., :3] if self.name == "BC1_RGB" else pixels

    def _whole_blocks(self, blocks: np.ndarray) -> np.ndarray:
        if self.name.startswith("EAC"):
            return stretched(decode_eac(blocks, self.numeric == "SNORM"), EAC_LARGEST)
        if self.name == "ETC2_A1":
            return decode_punch_through(blocks)
        if self.name.startswith("BC") and not self.is_page:
            return self._by_pillow(blocks)
        form = FORMATS[self.page_format or ""]
        return decode(form, blocks, form.channels)

    def pixels(self, data: bytes | memoryview, width: int, height: int) -> np.ndarray:
        try:
            return self._whole_blocks(np.frombuffer(data, np.uint8).reshape(self.grid(width, height)))[:height, :width]
        except EpitomeError as missing_extra:
            raise InputError(str(missing_extra)) from None

    @property
    def has_alpha(self) -> bool:
        return self.name not in ("BC5", "EAC_RG11")  # only these have an even number of channels without one


TexelFormat = PackedFormat | BlockFormat


def floating_point(container: str, name: str) -> InputError:
    return InputError(f"it is a {container} texture of {name}; {TONE_MAP}")


def unsupported(container: str, name: str) -> InputError:
    return InputError(f"this form of {container} is not supported ({name}); convert it to RGBA, BC7 or PNG")
