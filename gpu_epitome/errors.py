"""The failures that the library reports."""


class EpitomeError(Exception):
    """The base of every failure that gpu-epitome reports."""


class OptionError(EpitomeError, ValueError):
    """An option is out of range, or does not go with another."""


class InputError(EpitomeError):
    """An image, an `.epi` file or an export cannot be read."""


class OutputError(EpitomeError):
    """A result cannot be written."""


class TargetError(EpitomeError):
    """The target cannot be met; the message gives the nearest that can."""


class DeviceError(EpitomeError):
    """A back end is missing or has failed."""


class DeviceMemoryError(DeviceError):
    """The device has no room for a buffer."""


def cause(error: BaseException) -> str:
    """Another library's exception as one short line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split())[:300] or type(error).__name__
