"""The frames to be labelled, and the settings that they share."""

import hashlib
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms

from daskisdf import __version__
from daskisdf.errors import InputError, SettingsError
from daskisdf.functionals import functional_for
from daskisdf.io.atoms import structure_of
from daskisdf.io.cautions import cautions
from daskisdf.io.frames import labelled_text
from daskisdf.io.structures.reading import boxed
from daskisdf.io.structures.xyz import SMALLEST_MOMENT
from daskisdf.jobs.label.frame import FrameJob, Label
from daskisdf.pseudo import PseudoSource, find_sources, with_plain_cutoff
from daskisdf.scf.sizes import plan
from daskisdf.settings import (
    Settings,
    UserSettings,
    apply_moments,
    with_plain_mesh,
)

# They change the way to a label and not the label, so they may differ when a run goes on.
_FREE = {"max_iterations", "mixing", "mixing_beta", "threads", "start_from"}
# The keys of a frame's info that state a setting, and what is added to their value.
_OWN = {
    "charge": {"charge": 0, "total_charge": 0},
    "magnetization": {"magnetization": 0, "multiplicity": -1, "spin_multiplicity": -1},
}


class Dataset:
    """Frames with the settings `given` for all. Those without a periodic cell get the `box`.

    Whatever is automatic and moves the zero of the energy is chosen once: the cutoff of a hint
    over all elements, the method of exchange for the largest frame, and the full exchange cutoff.
    """

    def __init__(
        self, frames: Sequence[Atoms], given: Mapping[str, Any], box: Mapping[str, Any]
    ) -> None:
        self.frames, self._box = frames, {k: v for k, v in box.items() if v is not None}
        self._given = {"stress": True, **given}
        self._elements = sorted({symbol for atoms in frames for symbol in atoms.symbols.species()})
        asked = UserSettings.parse(self._given)
        self._moments = asked.moments
        if isinstance(asked.moments, dict) and (absent := asked.moments.keys() - {*self._elements}):
            raise InputError(f"moments names {min(absent)!r}, which no frame has.")
        self.sources: dict[str, PseudoSource] = {}
        self._lacking: dict[str, str] = {}
        for symbol in self._elements:
            try:
                self.sources |= find_sources([symbol], asked)
            except SettingsError:
                raise
            except InputError as error:
                self._lacking[symbol] = str(error)
        if not self.sources:
            raise InputError(next(iter(self._lacking.values()), "The frames have no atoms."))
        self._given = with_plain_cutoff(self._given, self.sources)
        self._is_hybrid = functional_for(asked).is_hybrid
        if self._is_hybrid and asked.exchange_cutoff == "auto":
            self._given["exchange_cutoff"] = "full"
        self._shared = UserSettings.parse(self._given)
        self._largest, self.method = self._largest_runnable()

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def settings(self) -> dict[str, Any]:
        """What decides the labels, as users write it; defaults are left out."""
        values = self._shared.model_dump(mode="json", exclude=_FREE, exclude_defaults=True)
        own = {name: getattr(self._shared, name) for name in _OWN if name in self._given}
        names = {
            symbol: f"{each.name.rpartition('/')[2]} sha256:{_digest(each.text.encode())}"
            for symbol, each in self.sources.items()
        }
        return {"xc": self._shared.xc} | values | own | {"pseudopotentials": names}

    @property
    def record(self) -> dict[str, Any]:
        """The `settings` and the choices made, as each frame of the output has them."""
        chosen = {"exchange": self.method} if self._is_hybrid else {}
        return {"program": f"daskisdf {__version__}"} | self.settings | chosen

    def digest(self, index: int) -> str:
        """A checksum of all that a frame's label depends on, beside the `settings`."""
        atoms = self.frames[index]
        with suppress(InputError):
            atoms = self._prepared(index)
        arrays = atoms.numbers, atoms.positions, atoms.cell.array, _moments_of(atoms)
        own = [str(atoms.info.get(key)) for keys in _OWN.values() for key in keys]
        return _digest(*(np.asarray(x, "<f8").tobytes() for x in arrays), repr(own).encode())

    def size(self, index: int) -> tuple[int, int]:
        """A frame's work, roughly: frames that differ by a strain mostly keep their order."""
        atoms = self.frames[index]
        return len(atoms), round(np.log2(max(np.nan_to_num(atoms.cell.volume), 1.0)))

    def job(self, index: int) -> FrameJob:
        """Raises InputError for a frame that cannot be computed."""
        job = self._job(index)
        return FrameJob(job.structure, job.settings.replace(exchange=self.method), job.sources)

    def text(self, index: int, label: Label) -> str:
        """The frame as it goes into the output."""
        atoms = self.frames[index]
        info: dict[str, Any] = {}
        if label.error is None:
            atoms = self._prepared(index)
            settings = self._settings_of(atoms)
            atoms.pbc = self.frames[index].pbc
            for name, keys in _OWN.items():
                value = getattr(settings, name)
                stated = [key for key in keys if key in atoms.info] or [name] * bool(value)
                info |= {key: value - keys[key] for key in stated if name in self._given}
            info["label_kpts"] = np.array(settings.kpts)
        info["label_settings"] = self.record
        for key, words in ("error", label.error), ("warning", " ".join(label.warnings)):
            if words:
                info[f"label_{key}"] = " ".join(words.replace("\\", "/").split())
        return labelled_text(atoms, label.results, info)

    def notes(self) -> Iterator[str]:
        """What the user should hear before the work begins."""
        for symbol, cause in self._lacking.items():
            yield f"The frames with {symbol} will fail. {cause}"
        for name, keys in _OWN.items():
            if count := sum(not keys.keys().isdisjoint(atoms.info) for atoms in self.frames):
                fate = f"--{name} overrides it" if name in self._given else "it is used"
                yield f"{count} of the frames state their own {name}; {fate}."
        unused = {key for atoms in self.frames for key in atoms.info} & {"spin", "total_spin"}
        for key in sorted(unused):
            yield f"The key {key} is not used: call it multiplicity or magnetization."
        if "charge" not in self._given and any(map(_has_only_atomic_charges, self.frames)):
            yield "Charges on the atoms are not used. Give a charged frame the key charge."
        if self._box and all(map(_is_periodic, self.frames)):
            yield f"--{min(self._box)} is not used: every frame has a periodic cell."
        count = sum(not _is_periodic(atoms) for atoms in self.frames)
        if count and self._shared.boundary == "periodic":
            yield f"{count} of the frames are not periodic, but see their images. See --boundary."
        # The largest frame, and the smallest with each element, stand for all.
        by_size = sorted(range(len(self)), key=self.size, reverse=True)
        samples = {symbol: n for n in by_size for symbol in self.frames[n].symbols.species()}
        found: dict[str, str] = {}
        for index in sorted({self._largest, *samples.values()}):
            with suppress(InputError):
                atoms = self._prepared(index)
                for caution in cautions(atoms, self._settings_of(atoms)):
                    found.setdefault(caution, f"Frame {index}: {caution}")
        yield from found.values()

    def _largest_runnable(self) -> tuple[int, str]:
        """Its index and its method of exchange. Settings that suit no frame are refused."""
        faults = {}
        for index in sorted(range(len(self)), key=self.size, reverse=True):
            try:
                job = self._job(index)
                return index, plan(job.structure, job.settings, job.sources).exchange
            except InputError as error:
                faults[index] = error
        raise InputError(f"No frame can be computed. Frame 0: {faults[0]}")

    def _job(self, index: int) -> FrameJob:
        atoms = self._prepared(index)
        structure = structure_of(atoms)
        if lacking := self._lacking.keys() & set(structure.symbols):
            raise InputError(self._lacking[min(lacking)])
        sources = {symbol: self.sources[symbol] for symbol in structure.species}
        return FrameJob(structure, self._settings_of(atoms), sources)

    def _prepared(self, index: int) -> Atoms:
        """A checked copy of a frame, with its box and its initial moments."""
        frame, moments = self.frames[index], self._moments
        atoms = boxed(frame, **({} if _is_periodic(frame) else self._box))
        if isinstance(moments, dict):
            moments = [moments.get(symbol, 0.0) for symbol in atoms.symbols]
        if moments is not None:
            apply_moments({"moments": moments}, atoms)
        elif (own := _moments_of(atoms)).any():
            atoms.arrays["initial_magmoms"] = own
        return atoms

    def _settings_of(self, atoms: Atoms) -> Settings:
        values = {
            name: _stated(atoms, keys) for name, keys in _OWN.items() if name not in self._given
        }
        values |= {name: value for name, value in self._given.items() if name != "moments"}
        return Settings.parse(with_plain_mesh(values, atoms))


def _stated(atoms: Atoms, keys: Mapping[str, int]) -> float | None:
    values = {}
    for key in keys.keys() & atoms.info.keys():
        if isinstance(value := atoms.info[key], bool) or not isinstance(value, numbers.Real):
            raise InputError(f"The frame's {key} must be a number, not {value!r:.40}.")
        values[key] = float(value) + keys[key]
    if len(set(values.values())) > 1:
        raise InputError(f"The frame's {' and '.join(sorted(values))} contradict each other.")
    # A singlet needs no spin, unless initial moments ask for it.
    is_singlet = "magnetization" not in values and not atoms.get_initial_magnetic_moments().any()
    value = next(iter(values.values()), None)
    return None if is_singlet and value == 0 else value


def _moments_of(atoms: Atoms) -> np.ndarray:
    """The initial moments, or else computed ones that are more than noise."""
    computed = atoms.arrays.get("magmoms", np.zeros(1))
    if "initial_magmoms" not in atoms.arrays and abs(computed).max() >= SMALLEST_MOMENT:
        return computed
    return atoms.get_initial_magnetic_moments()


def _has_only_atomic_charges(atoms: Atoms) -> bool:
    total = sum(atoms.arrays.get("initial_charges", atoms.arrays.get("charges", [0.0])))
    return abs(total) > 0.5 and _OWN["charge"].keys().isdisjoint(atoms.info)


def _is_periodic(atoms: Atoms) -> bool:
    return atoms.cell.rank == 3 and bool(atoms.pbc.all())


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
