"""The conditions under which other libraries decode: our limits in place of theirs, silence, and one kind of error."""

import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

from PIL import Image, PngImagePlugin, UnidentifiedImageError

from ..errors import InputError, cause
from ..limits import MAX_METADATA_BYTES

CUT_SHORT = "the file is cut short"
_LOGGERS = ("tifffile", "imagecodecs", "PIL.TiffImagePlugin")

# Held while a decoder is imported. A fork waits for it, since a child could never finish another thread's import.
importing = threading.RLock()
_settings_in_use = threading.Lock()  # the libraries' settings are global
_restore_settings = ExitStack()
_complaints: list[str] = []  # the errors that the libraries have logged during this decoding


def _after_fork_in_child() -> None:
    """A thread that was decoding does not exist here, so it will neither restore the settings nor free the lock."""
    global _settings_in_use
    _settings_in_use = threading.Lock()
    _restore_settings.close()
    importing.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=importing.acquire, after_in_parent=importing.release, after_in_child=_after_fork_in_child
    )


def _set_until_restored(module: object, name: str, value: object) -> None:
    _restore_settings.callback(setattr, module, name, getattr(module, name))
    setattr(module, name, value)


def _failure(error: Exception) -> InputError:
    if isinstance(error, NotImplementedError) or cause(error).lower().startswith("unsupported"):
        return InputError(f"this form of its format is not supported ({cause(error)}); convert it to PNG or TIFF")
    return InputError(f"{CUT_SHORT} or damaged ({cause(error)})")


@contextmanager
def decoding(max_pixels: int | None) -> Iterator[None]:
    def catch(record: logging.LogRecord) -> bool:
        if record.thread == threading.get_ident() and record.levelno >= logging.ERROR:
            _complaints.append(record.getMessage())
        return record.thread != threading.get_ident()

    with _settings_in_use, _restore_settings:
        _complaints.clear()
        _restore_settings.enter_context(warnings.catch_warnings(action="ignore"))
        _set_until_restored(Image, "MAX_IMAGE_PIXELS", max_pixels)
        _set_until_restored(PngImagePlugin, "MAX_TEXT_CHUNK", MAX_METADATA_BYTES)
        for logger in map(logging.getLogger, _LOGGERS):
            _restore_settings.callback(logger.removeFilter, catch)
            logger.addFilter(catch)
        try:
            yield
        except (InputError, MemoryError):
            raise
        except UnidentifiedImageError:
            raise InputError("it is not an image in a known format, or its header is damaged") from None
        except Image.DecompressionBombError:
            raise InputError(f"it is over the limit of {max_pixels:,} pixels; --max-pixels raises it") from None
        except Exception as error:  # decoders fail in every way there is
            raise _failure(error) from error
        if _complaints:  # tifffile only logs a broken chain of pages
            raise _failure(ValueError(_complaints[0]))


@contextmanager
def overlooked_damage() -> Iterator[None]:
    """Within `decoding`, for a part of a file that the image does not need."""
    earlier = len(_complaints)
    with suppress(Exception):
        yield
    del _complaints[earlier:]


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
