"""The headers of H.264 (ITU-T H.264, 7.3), written around a slice's CABAC data and taken off it again.

A file holds the slice data alone. So nothing in it depends on an encoder's choice of headers, and no file can hand
the decoder a parameter set or a picture size of its own.
"""

import re

import numpy as np

from ..errors import EpitomeError

MACROBLOCK = 16
_START = b"\0\0\1"
_SLICE, _IDR, _SPS, _PPS = 1, 5, 7, 8
_I_PCM = 25
_FIRST_FILTERED_QP = 16  # below it deblocking does nothing, and x264 turns it off


def _unsigned(value: int) -> str:
    return f"{value + 1:0{2 * (value + 1).bit_length() - 1}b}"


def _signed(value: int) -> str:
    return _unsigned(2 * abs(value) - (value > 0))


def _bytes(bits: str, fill: str = "0") -> bytes:
    bits += fill * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def _unit(kind: int, payload: bytes) -> bytes:
    return _START + bytes([0x60 | kind]) + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", payload)


def _sequence(shape: tuple[int, int, int]) -> bytes:
    """High 4:4:4 Predictive at H.264's level 6.2: 8 bits, 4 bits of frame number, one reference, no reordering."""
    height, width, planes = shape
    sampling = _unsigned(0) if planes == 1 else _unsigned(3) + "0"
    size = _unsigned(width // MACROBLOCK - 1) + _unsigned(height // MACROBLOCK - 1)
    order = _unsigned(0) + _unsigned(2) + _unsigned(1) + "0"
    return _unit(_SPS, bytes([244, 0, 62]) + _bytes("1" + sampling + "1100" + order + size + "11001"))


def _picture_set(cabac: int) -> bytes:
    """Its number is `cabac`: QP 26, no chroma offset, no weights, 8x8 transforms."""
    return _unit(_PPS, _bytes(_unsigned(cabac) + f"1{cabac}0" + "111" + "000" + "111" + "100" + "101" + "1"))


def _slice_header(intra: bool, cabac: int, qp: int, deblock: bool) -> str:
    of_intra = _unsigned(7) + _unsigned(cabac) + "0000" + "1" + "00"  # type, picture set, frame, IDR number, marking
    of_predicted = _unsigned(5) + "010" + "0001" + "0001"  # type, picture set, frame, references and CABAC table
    picture = of_intra if intra else of_predicted
    return "1" + picture + _signed(qp - 26) + ("111" if deblock else _unsigned(1))


def _verbatim(picture: np.ndarray) -> bytes:
    """A picture of I_PCM macroblocks, which every decoder gives back exactly."""
    height, width, planes = picture.shape
    grid = picture.reshape(height // MACROBLOCK, MACROBLOCK, width // MACROBLOCK, MACROBLOCK, planes)
    samples = grid.transpose(0, 2, 4, 1, 3).reshape(-1, planes * MACROBLOCK**2)
    kinds = np.tile(np.frombuffer(_bytes(_unsigned(_I_PCM)), np.uint8), (len(samples), 1))
    first = _bytes(_slice_header(True, 0, 26, False) + _unsigned(_I_PCM))
    return _unit(_IDR, first + np.hstack([kinds, samples]).tobytes()[kinds.shape[1] :] + b"\x80")


def access_units(
    data: bytes, qp: int, shape: tuple[int, int, int], reference: np.ndarray | None, deblock: bool
) -> list[bytes]:
    """A standard stream whose last picture is the slice `data`: intra, or predicted from `reference`."""
    sets = _sequence(shape) + _picture_set(0) + _picture_set(1)
    payload = _bytes(_slice_header(reference is None, 1, qp, deblock), "1") + data
    if reference is None:
        return [sets + _unit(_IDR, payload)]
    return [sets + _verbatim(reference), _unit(_SLICE, payload)]


class _Bits:
    """Reads the header of one NAL unit, in H.264's fixed and Exp-Golomb codes."""

    def __init__(self, unit: bytes) -> None:
        self.payload = unit[1:].replace(b"\0\0\3", b"\0\0")
        self._text, self.at = "".join(f"{byte:08b}" for byte in self.payload[:64]), 0

    def fixed(self, count: int) -> int:
        self.at += count
        return int(self._text[self.at - count : self.at], 2)

    def unsigned(self) -> int:
        return self.fixed(2 * (self._text.index("1", self.at) - self.at) + 1) - 1

    def signed(self) -> int:
        code = self.unsigned()
        return (code + 1) // 2 if code % 2 else -code // 2

    def expect(self, bits: str) -> None:
        if self.fixed(len(bits)) != int(bits, 2):
            raise EpitomeError("this build of x264 codes with other tools than it was asked to; please report this")


def last_slice(stream: bytes) -> tuple[int, bytes]:
    """The QP and the CABAC data of the last slice that x264 wrote."""
    units = {unit[0] & 31: unit.rstrip(b"\0") for unit in stream.split(_START)[1:]}
    sequence, picture, intra = _Bits(units[_SPS]), _Bits(units[_PPS]), _SLICE not in units
    sequence.fixed(25)
    if sequence.unsigned() == 3:
        sequence.expect("0")
    sequence.expect("1100")
    frame_bits = sequence.unsigned() + 4
    sequence.expect(_unsigned(2))
    picture.expect("1110" + "111" + "000")
    qp = 26 + picture.signed()
    picture.expect("11" + "100" + "101")
    header = _Bits(units[_IDR if intra else _SLICE])
    header.expect("1" + _unsigned(7 if intra else 5) + "1")
    header.fixed(frame_bits)
    header.expect("100" if intra else "0001")
    qp += header.signed()
    header.expect("111" if qp >= _FIRST_FILTERED_QP else _unsigned(1))
    return qp, header.payload[-(-header.at // 8) :]
