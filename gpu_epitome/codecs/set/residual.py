"""What a prediction leaves, coded to a PSNR (kernels/codecs/set/wavelet.c and coefficients_host.c).

The difference from the prediction goes through an orthonormal colour transform and the 9/7 wavelet, and is quantised
with one step throughout. The step is searched by decoding each try, so the PSNR is met exactly as a reader will see it.
The entropy coder is also shown the prediction's own coefficients, which are large where the residual's tend to be.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...device import Buffer, Device
from ...errors import InputError
from ...metrics.error import compare
from ..base import Shape
from ..entropy import EntropyCoder, EntropyReader, EntropyWriter

MOST_OCTAVES = 7
_LARGEST_STEP = 1 << 24  # in 64ths of a code value; it leaves nothing
# Taps in 65536ths, from the centre outwards, for even and for odd samples.
_FORWARD = ((55882, 24733, -7250, -1563, 2479), (51674, -27400, -2667, 4230, 0))
_BACK = ((51674, -24733, -2667, 1563, 0), (55882, 27400, -7250, -4230, 2479))
_MOST_SAMPLES_A_BYTE = 1 << 19  # the coder's surest chance, 65535 in 65536, gives 363,000
_NEAR_ENOUGH = 1.004  # the ratio of steps at which the search stops
_USUAL_SLOPE = 1.3  # of log error over log step, until two tries give a better one
_MOST_SECANTS = 6  # then the search bisects, which is slower but sure


@dataclass(frozen=True)
class Quantiser:
    """The encoder's choices. Thresholds are in steps; see quantise_planes."""

    wavelet: bool = True
    threshold: float = 0.52
    lone_penalty: float = 0.35


def allowed_error(shape: Shape, psnr: float) -> float:
    """The sum of squares; a hair under, since a file holds its RMS error in 32 bits."""
    return math.prod(shape) * 255**2 / 10 ** ((psnr + 1e-4) / 10)


def check_length(stream: bytes, shape: Shape) -> None:
    """Every sample has a coefficient, and even a certain one takes some room."""
    if math.prod(shape) > _MOST_SAMPLES_A_BYTE * (len(stream) + 4):  # the coder looks four bytes ahead
        raise InputError(f"the file is damaged: a stream is too short for {shape[1]}x{shape[0]} pixels")


class Residual:
    """Writes or reads the residual of one image, over a prediction; without one, over mid-grey."""

    def __init__(self, device: Device, shape: Shape, prediction: Buffer | None = None) -> None:
        self._device, self._shape, self._area = device, shape, shape[0] * shape[1]
        self._program = device.program("codecs/set/wavelet", COLOURS=shape[2])
        self._guide = prediction

    @cached_property
    def _grey(self) -> Buffer:
        """Made late, so that a stream too short for its image is refused before anything of that size is filled."""
        return self._device.upload(np.full(self._shape, 128, np.uint8))

    @property
    def _prediction(self) -> Buffer:
        return self._guide or self._grey

    def _planes(self) -> Buffer:
        return self._device.empty((self._shape[2], *self._shape[:2]), np.int32)

    def _transform(self, planes: Buffer, octaves: int, back: bool) -> None:
        (height, width, _), between = self._shape, self._planes()
        taps = self._device.upload(_BACK if back else _FORWARD, np.int32)
        for octave in reversed(range(octaves)) if back else range(octaves):
            columns, rows = (width - 1 >> octave) + 1, (height - 1 >> octave) + 1
            for source, vertical, target in ((planes, back, between), (between, not back, planes)):
                self._program.filter_axis(
                    columns * rows,
                    source=source,
                    width=width,
                    height=height,
                    columns=columns,
                    rows=rows,
                    vertical=vertical,
                    back=back,
                    taps=taps,
                    target=target,
                )

    def _analysed(self, image: Buffer, prediction: Buffer, octaves: int) -> Buffer:
        planes = self._planes()
        self._program.split_colours(
            self._area, image=image, prediction=prediction, pixels=self._area, planes=planes, cost=20
        )
        self._transform(planes, octaves, back=False)
        return planes

    def _restored(self, codes: Buffer, step: int, octaves: int) -> Buffer:
        planes, image = self._planes(), self._device.empty(self._shape, np.uint8)
        self._program.restore_planes(math.prod(self._shape), codes=codes, step=step, planes=planes, cost=5)
        self._transform(planes, octaves, back=True)
        self._program.join_colours(
            self._area, planes=planes, prediction=self._prediction, pixels=self._area, image=image, cost=20
        )
        return image

    def _code(self, stream: EntropyCoder, codes: np.ndarray, step: int, octaves: int) -> None:
        (height, width, colours), guides = self._shape, None
        if self._guide:
            planes, coarse = self._analysed(self._prediction, self._grey, octaves), self._planes()
            self._program.coarsen_planes(codes.size, planes=planes, step=step, guides=coarse, cost=15)
            guides = self._device.download(coarse)
        stream.run(
            "set/coefficients_host",
            "code_coefficients",
            "residual",
            planes=codes,
            guides=guides,
            colours=colours,
            width=width,
            height=height,
            octaves=octaves,
        )

    def write(self, writer: EntropyWriter, image: Buffer, psnr: float, quantiser: Quantiser) -> Buffer:
        """With about the largest step that meets the PSNR. Gives what a reader will see."""
        octaves = min(max(max(self._shape[:2]).bit_length() - 3, 0), MOST_OCTAVES) if quantiser.wavelet else 0
        planes, count = self._analysed(image, self._prediction, octaves), math.prod(self._shape)
        allowed = allowed_error(self._shape, psnr)

        def attempt(step: int) -> tuple[float, Buffer, Buffer]:
            codes = self._planes()
            self._program.quantise_planes(
                count,
                planes=planes,
                width=self._shape[1],
                count=count,
                step=step,
                threshold=quantiser.threshold,
                lone_penalty=quantiser.lone_penalty,
                codes=codes,
                cost=20,
            )
            decoded = self._restored(codes, step, octaves)
            return compare(self._device, image, decoded).squared_error, codes, decoded

        first = _LARGEST_STEP
        if compare(self._device, image, self._prediction).squared_error > allowed:
            first = max(round(64 * 5 * math.sqrt(allowed / count)), 32)  # five times the RMS error
        step, codes, decoded = _largest_step(attempt, allowed, first)
        writer.put([octaves, step], model="residual's header")
        self._code(writer, self._device.download(codes), step, octaves)
        return decoded

    def read(self, reader: EntropyReader) -> Buffer:
        octaves, step = reader.take(2, model="residual's header", least=0, most=_LARGEST_STEP).tolist()
        if octaves > MOST_OCTAVES or not step:
            raise InputError("the file is damaged: a residual has an impossible header")
        codes = np.zeros((self._shape[2], *self._shape[:2]), np.int32)
        self._code(reader, codes, step, octaves)
        return self._restored(self._device.upload(codes), step, octaves)


def _largest_step(
    attempt: Callable[[int], tuple[float, Buffer, Buffer]], allowed: float, step: int
) -> tuple[int, Buffer, Buffer]:
    """About the largest whose error is `allowed`, with its codes and pixels, from a first guess.

    The error is close to a power of the step, so secants need fewer tries than the bisection of `target_search`.
    """
    good, bad, best = 0, _LARGEST_STEP + 1, None
    tried = list[tuple[float, float]]()
    while bad > max(good + 1, good * _NEAR_ENOUGH):
        error, codes, decoded = attempt(step)
        if error <= allowed:
            good, best = step, (step, codes, decoded)
            if error * _NEAR_ENOUGH > allowed:
                break
        else:
            bad = step
        tried.append((math.log(step), math.log((error + 0.5) / (0.999 * allowed + 0.5))))
        step = _next_step(tried, good, bad)
    assert best  # the finest step loses nothing
    return best


def _next_step(tried: list[tuple[float, float]], good: int, bad: int) -> int:
    """A secant through the last (log step, log excess error), within the bracket; halving it if that is slow."""
    (x, y), slope = tried[-1], _USUAL_SLOPE
    if len(tried) > 1:
        slope = max((y - tried[-2][1]) / (x - tried[-2][0]), 0.1)
    guess = math.exp(x - min(max(y / slope, -2), 2))
    if len(tried) > _MOST_SECANTS or not good < guess < bad:
        guess = math.sqrt(max(good, 1) * bad)
    return min(max(round(guess), good + 1), bad - 1)
