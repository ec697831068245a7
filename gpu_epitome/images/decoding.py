"""The conditions under which other libraries decode: our limits in place of theirs, silence, and one kind of error."""

import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

from PIL import Image, PngImagePlugin, UnidentifiedImageError

from ..basics.limits import MAX_METADATA_BYTES
from ..errors import InputError, cause

CUT_SHORT = "the file is cut short"
_LOGGERS = ("tifffile", "imagecodecs", "PIL.TiffImagePlugin")

# Held while a decoder is imported. A fork waits for it, since a child could never finish another thread's import.
importing = threading.RLock()
_restore_settings = ExitStack()
_own = threading.local()  # `complaints`: the errors that the libraries have logged during this thread's decoding


class UnknownFormat(InputError):
    """No reader so far has recognised the file."""

    def __init__(self, message: str = "it is not an image in a known format, or its header is damaged") -> None:
        super().__init__(message)


class _Turns:
    """The libraries' settings are global, so threads can decode at the same time only under the same limit."""

    def __init__(self) -> None:
        self._changed, self._threads = threading.Condition(), 0
        self._max_pixels: int | None = None

    @contextmanager
    def under(self, max_pixels: int | None) -> Iterator[None]:
        try:
            with self._changed:
                self._changed.wait_for(lambda: not self._threads or self._max_pixels == max_pixels)
                self._threads, self._max_pixels, _own.complaints = self._threads + 1, max_pixels, []
                if self._threads == 1:
                    _apply_settings(max_pixels)
            yield
        finally:
            with self._changed:
                if vars(_own).pop("complaints", None) is not None:  # or it was interrupted while it waited
                    self._threads -= 1
                if not self._threads:
                    _restore_settings.close()
                    self._changed.notify_all()


_turns = _Turns()


def _after_fork_in_child() -> None:
    """A thread that was decoding does not exist here, so it will neither restore the settings nor end its turn."""
    global _turns
    _turns = _Turns()
    _restore_settings.close()
    importing.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=importing.acquire, after_in_parent=importing.release, after_in_child=_after_fork_in_child
    )


def _set_until_restored(module: object, name: str, value: object) -> None:
    _restore_settings.callback(setattr, module, name, getattr(module, name))
    setattr(module, name, value)


def _catch(record: logging.LogRecord) -> bool:
    complaints = getattr(_own, "complaints", None)
    if complaints is not None and record.levelno >= logging.ERROR:
        complaints.append(record.getMessage())
    return complaints is None


def _apply_settings(max_pixels: int | None) -> None:
    _restore_settings.enter_context(warnings.catch_warnings(action="ignore"))
    _set_until_restored(Image, "MAX_IMAGE_PIXELS", max_pixels)
    _set_until_restored(PngImagePlugin, "MAX_TEXT_CHUNK", MAX_METADATA_BYTES)
    for logger in map(logging.getLogger, _LOGGERS):
        _restore_settings.callback(logger.removeFilter, _catch)
        logger.addFilter(_catch)


def _failure(error: Exception) -> InputError:
    if isinstance(error, NotImplementedError) or cause(error).lower().startswith("unsupported"):
        return InputError(f"this form of its format is not supported ({cause(error)}); convert it to PNG or TIFF")
    return InputError(f"{CUT_SHORT} or damaged ({cause(error)})")


@contextmanager
def decoding(max_pixels: int | None) -> Iterator[None]:
    with _turns.under(max_pixels):
        try:
            yield
        except (InputError, MemoryError):
            raise
        except UnidentifiedImageError:
            raise UnknownFormat from None
        except Image.DecompressionBombError:
            raise InputError(f"it is over the limit of {max_pixels:,} pixels; --max-pixels raises it") from None
        except Exception as error:  # decoders fail in every way there is
            raise _failure(error) from error
        if _own.complaints:  # tifffile only logs a broken chain of pages
            raise _failure(ValueError(_own.complaints[0]))


@contextmanager
def overlooked_damage() -> Iterator[None]:
    """Within `decoding`, for a part of a file that the image does not need."""
    earlier = len(_own.complaints)
    with suppress(Exception):
        yield
    del _own.complaints[earlier:]


def peek(file: BinaryIO, start: int = 0, size: int = -1) -> bytes:
    """At most `size` bytes, whatever a header claims. A decoder can go on reading from where it was."""
    position, left = file.tell(), file.seek(0, os.SEEK_END) - start
    data = b""
    if left > 0:
        file.seek(start)
        data = file.read(min(size, left))
    file.seek(position)
    return data


def take(file: BinaryIO, start: int, size: int) -> bytes:
    """Exactly `size` bytes."""
    if len(data := peek(file, start, size)) < size:
        raise InputError(CUT_SHORT)
    return data
