"""`--files-from` lists, as people and their programs write them."""

import os
import unicodedata
from pathlib import Path

import pytest

import gpu_epitome as ge
from gpu_epitome.batches.listing import listed_in

FILES = ["in/a b.png", "in/caf\xe9/\xe9t\xe9.png"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    touch(*FILES)


def touch(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def listed(data, name="list"):
    Path(name).write_bytes(data)
    return listed_in(name)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "cp1252"],
)
def test_every_encoding(encoding, end):
    assert listed(end.join([*FILES, ""]).encode(encoding)) == listed(end.join(FILES).encode(encoding)) == FILES


@pytest.mark.parametrize(
    "spell",
    [
        ' "{}" '.format,
        "'{}'".format,
        "\u201c{}\u201d".format,
        "# a comment\n\n{}  # another".format,
        "{},,\n,,".format,
        lambda path: f'"{path}"'.replace("/", "\\"),
        lambda path: unicodedata.normalize("NFD", path),
    ],
)
def test_every_spelling(spell):
    assert listed("\n".join(map(spell, FILES)).encode()) == FILES


def test_a_name_that_exists_is_taken_as_it_stands():
    touch(*(odd := ["#1.png", "'x'", "a\\b", " c ", "d # e", "e\u0301"]))
    assert listed(b"\n".join(map(os.fsencode, odd))) == odd


@pytest.mark.parametrize("paths", [[*FILES, "gone.png"], [".", "./in", "gone.png"], ["line\nbreak"]])
def test_nuls_between_paths(paths):
    touch("line\nbreak")
    assert listed("".join(f"{path}\0" for path in paths).encode()) == paths


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", ["gone/x.png\n", "./x", "/\u56fe\u56fe", "in/a b.png\0gone.png\0"])
def test_wide_text_is_never_split_into_the_root_or_the_working_folder(text, encoding):
    try:
        assert set(filter(os.path.exists, listed(text.encode(encoding)))) <= set(FILES)
    except ge.InputError as error:
        assert str(error).startswith("list: ")


def test_a_line_that_names_nothing_stays_for_its_error():
    assert listed(b'"gone.png"\n\\\n"/"\nin/a b.png') == ["gone.png", "\\", FILES[0]]


def test_paths_that_start_from_the_lists_own_folder_are_explained():
    with pytest.raises(ge.InputError, match="must start from the working folder"):
        listed(b"a b.png", "in/list")


def test_an_empty_list_is_refused_by_name():
    Path("list").write_text("# nothing yet\n")
    with pytest.raises(ge.InputError, match="list: it lists no path"):
        ge.batch(None, "out", files_from="list")
