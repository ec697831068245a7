"""No run drops an image that the folder held, unless its own source replaces it or the user prunes it."""

import itertools
import os
import random
import shutil
from pathlib import Path

import pytest
from in_process import batch, picture, restored, without_dask

from gpu_epitome.batches.folder import Folder
from gpu_epitome.batches.index import read_index

CARDS = ("day1", "day2")
NAMES = ("a.png", "a.bmp", "b.png", "sub/a.png", "sub/c.png", "folder-0000.png", "kept-0000.png")
OUT = Path("out")


class History:
    """A user's files, and what the folder must hold of them."""

    def __init__(self, seed, monkeypatch):
        self.random, self.monkeypatch, self.seeds = random.Random(seed), monkeypatch, itertools.count()
        self.files = {}  # path: samples, or None if it is broken
        self.held = set()  # the samples of each image in the folder
        self.seen = {}  # samples: the paths at which a run has seen them

    def new_path(self):
        return f"{self.random.choice(CARDS)}/{self.random.choice(NAMES)}"

    def add(self):
        self.change(self.new_path())

    def change(self, path=None):
        path = path or self.random.choice(sorted(self.files))
        self.files[path] = picture(path, next(self.seeds))

    def spoil(self):
        Path(path := self.random.choice(sorted(self.files))).write_bytes(b"junk")
        self.files[path] = None

    def delete(self):
        os.unlink(path := self.random.choice(sorted(self.files)))
        del self.files[path]

    def move(self):
        old, new = self.random.choice(sorted(self.files)), self.new_path()
        if new not in self.files:
            os.renames(old, new)
            self.files[new] = self.files.pop(old)

    def killed(self, run, step):
        """A kill runs no handler, so the folder is copied before the doomed step, and put back afterwards."""
        steps = itertools.count()

        def watched(real):
            def call(*arguments, **keywords):
                if next(steps) == step:
                    # Temporary files go with their dead process, and this one lives.
                    shutil.copytree(OUT, "at-the-kill", ignore=shutil.ignore_patterns("*.tmp"))
                return real(*arguments, **keywords)

            return call

        with self.monkeypatch.context() as patch:
            for owner, name in ((os, "replace"), (Path, "unlink"), (Folder, "_append")):
                patch.setattr(owner, name, watched(getattr(owner, name)))
            run()
        if os.path.exists("at-the-kill"):
            shutil.rmtree(OUT)
            os.rename("at-the-kill", OUT)

    def run(self):
        chance = self.random.random
        card = self.random.choice(sorted({path.split("/")[0] for path in self.files}))
        given = [path for path in sorted(self.files) if path.startswith(card)]
        inputs = [card]
        if chance() < 0.4:  # a list, with a line that may name nothing
            inputs = [path for path in sorted(self.files) if chance() < 0.7] + [self.new_path()]
            given = [path for path in inputs if path in self.files]
        options = {
            "group": self.random.choice(["image", "folder", "folder", "similar"]),
            "group_size": self.random.choice([2, 16, 16]),
            "bpp": self.random.choice([64, 64, 65]),
            "prune": bool(given) and chance() < 0.1,
        }
        whole = chance() < 0.6
        if whole:
            batch(*inputs, **options)
        elif chance() < 0.2:
            batch(*inputs, **options, sample=1)
        else:
            self.killed(lambda: batch(*inputs, **options), self.random.randrange(2, 25))
        self.check(given, options["prune"])
        if whole:
            assert {self.files[path] for path in given} - {None} <= self.held
            assert batch(*inputs, **options).written == 0
            on_disk = {str(path.relative_to(OUT)) for path in OUT.rglob("*") if path.is_file()}
            on_disk = {name for name in on_disk if not name.startswith("replaced/")}
            assert on_disk == {"index.jsonl", *(name for name, entry in read_index(OUT).items() if not entry.error)}

    def check(self, given, pruned):
        shutil.rmtree("back", ignore_errors=True)
        now = set(restored(OUT, Path("back")).values()) if (OUT / "index.jsonl").exists() else set()
        for samples in self.held - now:
            replaced = any(path in given and self.files[path] in now for path in self.seen[samples])
            assert replaced or (pruned and any(path not in self.files for path in self.seen[samples]))
        for path in given:
            self.seen.setdefault(self.files[path], set()).add(path)
        self.held = now


@pytest.mark.parametrize("seed", range(12))
def test_a_random_history_loses_nothing(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_dask(monkeypatch)
    history = History(seed, monkeypatch)
    for _ in range(15):
        for _ in range(history.random.randrange(4)):
            steps = [history.add, history.add, history.change, history.spoil, history.delete, history.move]
            history.random.choice(steps if history.files else steps[:1])()
        while len(history.files) < 4:
            history.add()
        history.run()
    assert history.held
