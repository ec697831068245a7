"""What the boxes of AVIF, HEIC and JP2 files declare, and their decoders do not pass on."""

import struct
from collections.abc import Iterator

from .colour import HLG, PQ, cicp_tags, srgb_tag
from .picture import Findings

_PICTURE_ITEMS = (b"av01", b"hvc1", b"grid")
_JP2_SRGB, _JP2_PLAIN_SPACES = 16, (12, 16, 17, 18)  # CMYK, sRGB, its grey, and sYCC, which is decoded to sRGB


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        head = 8
        if size == 1:
            size, head = int.from_bytes(data[at + 8 : at + 16], "big"), 16
        size = size or len(data) - at
        if size < head:
            return
        yield kind, data[at + head : at + size]
        at += size


def _box(data: memoryview, kind: bytes) -> memoryview:
    """The first one's contents, or nothing."""
    return next((body for found, body in _boxes(data) if found == kind), memoryview(b""))


def _number(data: memoryview, at: int, size: int) -> int:
    return int.from_bytes(data[at : at + size], "big")


def _id_bytes(body: memoryview, wide_from: int = 1) -> int:
    """Later versions of a box give items longer numbers."""
    return 4 if _number(body, 0, 1) >= wide_from else 2


class Heif:
    """The items of an AVIF or HEIC file."""

    def __init__(self, data: bytes) -> None:
        self._meta = _box(memoryview(data), b"meta")[4:]
        primary = _box(self._meta, b"pitm")
        self._primary = _number(primary, 4, _id_bytes(primary))

    def _references(self) -> Iterator[tuple[bytes, int, list[int]]]:
        """Each one's kind, the item that it is from, and those that it is to."""
        references = _box(self._meta, b"iref")
        size = _id_bytes(references)
        for kind, body in _boxes(references[4:]):
            yield kind, _number(body, 0, size), [_number(body, at, size) for at in range(size + 2, len(body), size)]

    def _item_kinds(self) -> dict[int, bytes]:
        items, kinds = _box(self._meta, b"iinf"), {}
        for _, entry in _boxes(items[4 + _id_bytes(items) :]):
            size = _id_bytes(entry, wide_from=3)
            kinds[_number(entry, 4, size)] = bytes(entry[6 + size : 10 + size])
        return kinds

    def _properties(self) -> dict[int, list[tuple[bytes, memoryview]]]:
        holder = _box(self._meta, b"iprp")
        listed, links = dict(enumerate(_boxes(_box(holder, b"ipco")), 1)), _box(holder, b"ipma")
        id_size, link_size = _id_bytes(links), 1 + _number(links, 3, 1) % 2
        at, properties = 8, {}
        while at < len(links):
            item, count = _number(links, at, id_size), _number(links, at + id_size, 1)
            at += id_size + 1
            # A link's top bit says whether the property is essential.
            places = (_number(links, at + n * link_size, link_size) % (1 << 8 * link_size - 1) for n in range(count))
            properties[item] = [listed[place] for place in places if place in listed]
            at += count * link_size
        return properties

    def colour_tags(self, has_profile: bool) -> dict[str, bytes]:
        """Those of the primary image, or else of its first tile."""
        tiles = [to[0] for kind, item, to in self._references() if kind == b"dimg" and item == self._primary and to]
        properties, tags = self._properties(), dict[str, bytes]()
        for kind, body in (one for item in (*tiles, self._primary) for one in properties.get(item, ())):
            if kind == b"colr" and body[:4] == b"nclx":
                tags |= nclx_tags(_number(body, 4, 2), _number(body, 6, 2), has_profile)
            elif kind == b"clli" and len(body) >= 4:  # PNG counts in ten-thousandths of a nit
                tags["light"] = struct.pack(">2I", *(10_000 * _number(body, at, 2) for at in (0, 2)))
            elif kind == b"mdcv" and len(body) >= 24:  # green, blue, red here; PNG begins with red
                tags["mastering"] = bytes(body[8:12]) + bytes(body[:8]) + bytes(body[12:24])
        return tags

    def losses(self, pictures_read: int) -> list[str]:
        kinds, properties = self._item_kinds(), self._properties()
        parts, has_maps = set[int](), b"tmap" in kinds.values()
        for kind, item, to in self._references():
            if kind == b"dimg":  # from a grid to its tiles
                parts.update(to)
            elif kind in (b"thmb", b"auxl"):
                parts.add(item)
            roles = b"".join(bytes(body) for name, body in properties.get(item, ()) if name == b"auxC")
            has_maps |= kind == b"auxl" and b"alpha" not in roles and b"auxid:1" not in roles
        whole = {item for item, kind in kinds.items() if kind in _PICTURE_ITEMS and item not in parts}
        unread = len(whole | {self._primary}) - pictures_read
        losses = ["its gain map, depth map or matte is left out"] if has_maps else []
        if unread > 0:
            losses.append(f"only its primary image is read, and {unread} more are left out")
        return losses


def nclx_tags(primaries: int, transfer: int, has_profile: bool) -> dict[str, bytes]:
    """Here a profile overrules these numbers, unless they are of HDR. In PNG they would overrule it."""
    return cicp_tags(primaries, transfer) if transfer in (PQ, HLG) or not has_profile else {}


def describe_jp2(data: bytes, channels: int, found: Findings) -> None:
    """A bare codestream has no boxes, and so declares no alpha."""
    header = _box(memoryview(data), b"jp2h") if data[4:8] == b"jP  " else memoryview(b"")
    colour, roles = _box(header, b"colr"), _box(header, b"cdef")
    method, space = _number(colour, 0, 1), _number(colour, 3, 4)
    if method in (2, 3):
        found.tags["icc"] = bytes(colour[3:])
    elif method == 1 and space == _JP2_SRGB:
        found.tags |= srgb_tag()
    elif method == 5:
        found.tags |= cicp_tags(_number(colour, 3, 2), _number(colour, 5, 2))
    elif method and (method != 1 or space not in (0, *_JP2_PLAIN_SPACES)):
        found.losses.append("the tag of its colour space is left out")
    has_alpha = any(_number(roles, at, 2) in (1, 2) for at in range(4, len(roles), 6))
    if channels % 2 == 0 and not has_alpha and not _box(header, b"pclr"):
        found.bands(channels, is_rgb=channels == 4)
