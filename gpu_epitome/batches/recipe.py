"""What all the jobs of a batch share."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..api import existing_epitome
from ..basics.files import digest_of
from ..codecs import epz
from ..codecs.pipeline import codec_params
from ..encoder.separate import can_share_launches
from ..errors import OptionError
from ..factoring import epi
from ..methods.method import method_params
from ..models.convert import suit_a_model
from ..options import CodecOptions, Compute, Options


def _absolute(file: object) -> str | None:
    if file is None:
        return None
    if not isinstance(file, str | os.PathLike):
        raise OptionError("a batch takes protect and epitome as paths, which its workers read")
    return os.path.abspath(file)


@dataclass(frozen=True)
class Recipe:
    folder: Path
    options: Options | CodecOptions
    strip: bool = False
    protect: str | None = None
    epitome: str | None = None

    @classmethod
    def of(cls, folder: Path, codec: str | None, given: dict[str, Any], compute: Compute) -> "Recipe":
        """From the keywords of `factor`, or with a codec those of `compress`. All are checked before any work."""
        allowed = (Options.keywords() | {"protect", "epitome"}) if codec is None else CodecOptions.keywords()
        if unknown := given.keys() - allowed - {"strip"}:
            raise OptionError(f"a batch {'with' if codec else 'without'} a codec takes no {min(unknown)}")
        strip = bool(given.get("strip"))
        if codec is not None:
            coded = CodecOptions.of(given | {"codec": codec})
            codec_params(coded)
            return cls(folder, coded, strip)
        options, protect, epitome = Options.of(given), _absolute(given.get("protect")), _absolute(given.get("epitome"))
        method_params(options)
        existing_epitome(epitome, options, False, compute)
        return cls(folder, options, strip, protect, epitome)

    def digest(self) -> str:
        """Of all that decides an output besides its inputs: the settings as they take effect, and the format's version.

        Defaults count, since a release may change them. What is switched off does not, so a new option redoes nothing.
        """
        if isinstance(self.options, Options):
            params, version = method_params(self.options), epi.NEWEST_VERSION
        else:
            params, version = codec_params(self.options), epz.NEWEST_VERSION
        settings = vars(self.options) | {"params": tuple(sorted((name, str(knob)) for name, knob in params.items()))}
        settings |= {"strip": self.strip, "version": version}
        settings |= {name: digest_of(path) for name in ("protect", "epitome") if (path := getattr(self, name))}
        in_effect = {key: value for key, value in settings.items() if value not in (None, ()) and value is not False}
        return hashlib.sha256(repr(sorted(in_effect.items())).encode()).hexdigest()[:16]

    @property
    def factoring(self) -> Options | None:
        """The options, unless they are a codec's."""
        return self.options if isinstance(self.options, Options) else None

    @property
    def suffix(self) -> str:
        return ".epi" if self.factoring else ".epz"

    @property
    def every(self) -> int | None:
        return self.factoring.every if self.factoring else None

    @property
    def is_instant(self) -> bool:
        return self.factoring is not None and self.factoring.effort == "instant"

    @property
    def shares_launches(self) -> bool:
        return self.factoring is not None and can_share_launches(self.factoring) and not self.protect

    @property
    def shares_pages(self) -> bool:
        """Whether the images of a group that show the same thing get a shared page."""
        options = self.factoring
        return options is not None and options.compact and not self.is_instant and not options.progressive

    @cached_property
    def takes_models(self) -> bool:
        return self.factoring is not None and suit_a_model(self.factoring) and not (self.protect or self.epitome)
