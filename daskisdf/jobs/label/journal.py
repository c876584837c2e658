"""The labels found so far, in a file beside the output from which that can be written again.

Its first line of JSON describes the run, and each further one is a frame's label. It only grows,
so a kill can leave no more than half a last line.
"""

import errno
import json
import logging
import os
from contextlib import suppress
from dataclasses import asdict
from io import FileIO
from pathlib import Path
from typing import Any, Self

from daskisdf.errors import InputError
from daskisdf.io.store.files import replace_file, sync_file, sync_folder, writing
from daskisdf.jobs.label.dataset import Dataset
from daskisdf.jobs.label.frame import Label

logger = logging.getLogger(__name__)

_FORMAT = "daskisdf labels 1"
_REMEDY = "Choose another output, or start afresh with --overwrite."


class Journal:
    """The `labels` by frame. The output holds all frames up to the first that has none."""

    def __init__(self, out: Path, dataset: Dataset, overwrite: bool) -> None:
        self.out, self.path = out, out.with_name(f"{out.name}.journal")
        self.labels: dict[int, Label] = {}
        self._dataset, self._overwrite, self._written = dataset, overwrite, 0

    def __enter__(self) -> Self:
        if not self.out.parent.is_dir():
            raise InputError(f"The folder {self.out.parent} does not exist. Create it first.")
        if self.out.exists() and not self.out.is_file():
            raise InputError(f"{self.out} is a folder or a device. Give the name of a file.")
        is_new = self._overwrite or not (self.path.exists() and self.path.stat().st_size)
        if is_new and not self._overwrite and self.out.exists() and self.out.stat().st_size:
            raise InputError(f"{self.out} exists, and no journal of a run is beside it. {_REMEDY}")
        with writing(self.path):
            self._file = FileIO(self.path, "a+")
        try:
            self._lock()
            if is_new:
                self._begin()
            else:
                self._read()
            self._rewrite(keep_other=not is_new)
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, index: int, label: Label) -> None:
        self._append({"frame": index, **asdict(label)})
        earlier, self.labels[index] = self.labels.get(index), label
        if index < self._written:
            if earlier and earlier.error != label.error:
                self._rewrite(keep_other=False)
        elif text := self._further_frames():
            with writing(self.out), self.out.open("ab") as file:
                file.write(text)

    def _further_frames(self) -> bytes:
        texts = []
        while self._written in self.labels:
            texts.append(self._dataset.text(self._written, self.labels[self._written]))
            self._written += 1
        return "".join(texts).encode()

    def _rewrite(self, keep_other: bool) -> None:
        self._written = 0
        text = self._further_frames()
        with writing(self.out):
            found = self.out.read_bytes() if keep_other and self.out.exists() else b""
            if found and found == text:
                return
            if not text.startswith(found):
                names = (self.out.with_name(f"{self.out.name}.{n}.bak") for n in range(1, 10**6))
                kept = self.out.rename(next(name for name in names if not os.path.lexists(name)))
                logger.warning("%s differed from its journal, and is kept as %s.", self.out, kept)
        replace_file(self.out, text, scratch=self.out.with_name(f".{self.out.name}.new"))

    def _header(self) -> dict[str, Any]:
        dataset = self._dataset
        digests = [dataset.digest(index) for index in range(len(dataset))]
        described = {"settings": dataset.settings, "method": dataset.method, "frames": digests}
        return json.loads(json.dumps({"format": _FORMAT, **described}))

    def _begin(self) -> None:
        with writing(self.path):
            self.out.unlink(missing_ok=True)  # never beside the journal of other settings
            self._file.truncate(0)
        self._append(self._header())
        sync_folder(self.path.parent)

    def _read(self) -> None:
        self._file.seek(0)
        content = self._file.readall()
        *lines, torn = content.split(b"\n")
        if not lines and _FORMAT.encode() in torn[:40] and not self.out.exists():
            return self._begin()
        try:
            header, *entries = map(json.loads, lines)
            self._require_same(header)
            self._dataset.method = header["method"]  # the choice depends on the machine's memory
            self.labels = {entry.pop("frame"): Label(**entry) for entry in entries}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{self.path} is damaged, or is no journal. {_REMEDY}") from None
        with writing(self.path):
            self._file.truncate(len(content) - len(torn))

    def _require_same(self, old: dict[str, Any]) -> None:
        new = self._header()
        if old["format"] != _FORMAT:
            raise InputError(f"{self.path} comes from another release of daskisdf. {_REMEDY}")
        before, now = old["frames"], new["frames"]
        if len(before) != len(now):
            raise InputError(f"{self.out} is of {len(before)} frames, not {len(now)}. {_REMEDY}")
        was, wanted = (_flat(each["settings"]) for each in (old, new))
        # An element that had no pseudopotential has no label yet, and may have got one since.
        names = {*was, *(name for name in wanted if not name.startswith("the pseudopotential"))}
        changes = [
            f"{name} was {was.get(name, 'the default')} and is {wanted.get(name, 'the default')}"
            for name in sorted(names)
            if was.get(name) != wanted.get(name)
        ]
        if changed := [n for n, (a, b) in enumerate(zip(before, now, strict=True)) if a != b]:
            changes = changes or [f"frame {changed[0]} has changed, or its box"]
        if changes:
            raise InputError(f"{self.out} was begun otherwise: {'; '.join(changes)}. {_REMEDY}")

    def _append(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry).encode() + b"\n"
        with writing(self.path):
            while line:
                line = line[self._file.write(line) :]
            sync_file(self._file.fileno())

    def _lock(self) -> None:
        """Unlike an flock, this is not held by forked workers that outlive a killed driver."""
        with suppress(ImportError):  # Windows
            import fcntl

            try:
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # any other comes from a file system without locks
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    raise InputError(f"Another run is writing {self.out}. Wait for it.") from None


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    by_element = settings["pseudopotentials"].items()
    others = {name: value for name, value in settings.items() if name != "pseudopotentials"}
    return others | {f"the pseudopotential of {symbol}": name for symbol, name in by_element}
