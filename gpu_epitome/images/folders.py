"""The images in a folder and below it, and a note on what else is there."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ..basics.files import PathLike, open_input, reading
from ..errors import InputError, cause
from .read import has_image_extension, has_image_signature
from .video import EXTENSIONS as VIDEO_EXTENSIONS

_OUR_OUTPUTS = (".epi", ".epz", "index.jsonl")  # often written among the inputs, and nobody expects them to be read
_MOST_KINDS = 20  # of skipped files, in one note


def _looks_like_an_image(path: Path) -> bool:
    with reading(path):
        if not path.is_file() or not path.stat().st_size:
            return False
        with open_input(path) as file:
            return has_image_signature(file)


def _refuse(path: Path, error: InputError) -> None:
    raise error


def _leads_back(link: Path, top: Path) -> bool:
    """Whether it leads to a folder that the walk from `top` is within, or to one above that."""
    if not link.is_symlink():
        return False
    target = os.path.realpath(link)
    within = (parent for parent in link.parents if parent.is_relative_to(top))
    return any(Path(os.path.realpath(parent)).is_relative_to(target) for parent in within)


def _walk(
    folder: Path, failed: Callable[[Path, InputError], None], skipped: Counter[str], also: Sequence[str]
) -> Iterator[Path]:
    """The images, and the files whose extensions are `also` wanted. Links are followed, under their own names."""

    def fail(error: OSError) -> None:
        refusal = InputError(f"{error.filename}: {cause(error)}")
        if Path(error.filename) == folder:
            raise refusal
        failed(Path(error.filename), refusal)

    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        visible = sorted(name for name in folders if not name.startswith("."))
        skipped.update("hidden folder" for name in folders if name.startswith("."))
        folders[:] = [name for name in visible if not _leads_back(Path(parent, name), folder)]
        skipped.update("circular link" for _ in range(len(visible) - len(folders)))
        for path in map(Path(parent).joinpath, sorted(names)):
            extension = path.suffix.lower()
            try:
                if path.name.startswith("."):
                    # macOS writes "._NAME" beside every file on a foreign disk, and those are no images.
                    if has_image_extension(extension) and not path.name.startswith("._"):
                        skipped[f"hidden {extension} file"] += 1
                elif extension in also or has_image_extension(extension) or _looks_like_an_image(path):
                    yield path
                elif not extension and not path.exists():  # perhaps a whole class, on a disk that is not mounted
                    raise InputError(f"{path}: the link leads nowhere")
                elif not path.name.endswith(_OUR_OUTPUTS):
                    skipped[f"{extension or 'extensionless'} file"] += 1
            except InputError as error:
                failed(path, error)


def skipped_note(skipped: Counter[str]) -> str:
    """From counts by kind, such as ".cr3 file"."""
    kinds = sorted(skipped.items(), key=lambda pair: (-pair[1], pair[0]))
    parts = [f"{count} {kind}{'s' if count > 1 else ''}" for kind, count in kinds[:_MOST_KINDS]]
    others = sum(count for _, count in kinds[_MOST_KINDS:])
    note = f"skipped {', '.join(parts)}" + (f" and {others} more" if others else "")
    has_videos = any(kind.removesuffix(" file") in VIDEO_EXTENSIONS for kind in skipped)
    return f"{note}; --every reads videos too" if has_videos else note


def image_files(
    path: PathLike,
    failed: Callable[[Path, InputError], None] = _refuse,
    skipped: Counter[str] | None = None,
    videos: bool = False,
    others: Sequence[str] = (),
) -> list[Path]:
    """The file itself, or the images in a folder and below it. What else is there is counted in `skipped`.

    Files with the extensions in `others` are taken too.
    """
    if not os.path.isdir(path):
        return [Path(path)]
    skipped = Counter() if skipped is None else skipped
    also = (*VIDEO_EXTENSIONS, *others) if videos else others
    if found := list(_walk(Path(path), failed, skipped, also)):
        return found
    raise InputError(f"{path}: the folder holds no images" + (f"; {skipped_note(skipped)}" if skipped else ""))
