"""Scans of the cutoff and then of the mesh of k-points, with the semilocal functional."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskisdf.analysis.convergence import Point, Scan
from daskisdf.errors import ConvergenceError, InputError
from daskisdf.functionals import functional_for, semilocal_settings
from daskisdf.jobs import ladders
from daskisdf.jobs.scan_parameters import ScanParameters
from daskisdf.pseudo import find_sources, parse
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.scf.gap import GAP
from daskisdf.scf.monitor import StalledError
from daskisdf.scf.result import Result
from daskisdf.scf.sizes import default_tolerance, plan
from daskisdf.settings import Settings
from daskisdf.structure import Structure


@dataclass(frozen=True)
class ScanOptions:
    # Finer points that must agree with the chosen one. A metal's energy swings with the mesh.
    witnesses: int = 2
    metal_witnesses: int = 3
    failures: int = 2  # SCFs in a row that may fail before a scan is given up
    # For a metal without a smearing; that of the SSSP library's protocols.
    smearing: str = "marzari-vanderbilt"
    smearing_width: float = 0.01
    empty_bands: int = 2  # show the gap, or that there is none
    energy_share: float = 0.01  # of the tolerance, to which the SCF converges the energy
    force_factor: float = 0.01  # times the square of its tolerance: forces converge as the root
    no_force: float = 1e-9  # in Ha/bohr; forces below it vanish by symmetry


SCAN = ScanOptions()


@dataclass(frozen=True, eq=False)
class Study:
    """The `scans` with the functional `xc`. `recommended` is None unless all have converged.

    It holds settings in atomic units. `refusal` is why the last scan could not go on.
    """

    xc: str
    scans: list[Scan]
    recommended: dict[str, Any] | None
    notes: list[str]
    refusal: str | None = None


class _Metal(Exception):
    """Fixed occupations do not suit this structure."""


def converge(
    structure: Structure,
    settings: Settings,
    parameters: ScanParameters,
    *,
    given_cutoff: bool = False,
    report: Callable[[Scan], None] = lambda _: None,
) -> Study:
    """Scan until the tolerances are met. `report` gets the scan after each of its points.

    With `given_cutoff`, that of the `settings` is the user's, and is among those tried.
    """
    arguments = (parameters, settings.ecut if given_cutoff else None, report)
    try:
        return _Scanner(structure, settings, *arguments).study()
    except _Metal as cause:
        smearing = {"smearing": SCAN.smearing, "smearing_width": SCAN.smearing_width}
        settings = settings.replace(**smearing, bands=None)
        study = _Scanner(structure, settings, *arguments).study()
        note = (
            f"{cause}, so this is taken for a metal, with {SCAN.smearing} smearing of "
            f"{settings.text('smearing_width')}. The mesh holds for that smearing."
        )
        recommended = study.recommended and study.recommended | smearing
        return replace(study, recommended=recommended, notes=[note, *study.notes])


class _Scanner:
    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        parameters: ScanParameters,
        given_cutoff: float | None,
        report: Callable[[Scan], None],
    ) -> None:
        self._structure, self._parameters, self._report = structure, parameters, report
        self._asked, self._tolerances = settings, parameters.tolerances
        self._sources = find_sources(structure.species, settings)
        self._pseudos = {symbol: parse(symbol, each) for symbol, each in self._sources.items()}
        self._axes = ladders.sampled_axes(structure, settings.open_axes)
        self._cutoffs = ladders.cutoffs(self._pseudos.values(), given_cutoff, parameters.max_ecut)
        if "gap" in self._tolerances and any(settings.kpts_shift):
            raise InputError("A shifted mesh misses Gamma. Leave kpts_shift or gap_tolerance out.")
        if parameters.scan == "kpts" and not self._axes.any():
            raise InputError("There is vacuum on all sides, and so no mesh to scan: Gamma will do.")
        self._settings = self._for_scanning(settings)
        self._points: dict[tuple[float, ladders.Mesh], Point] = {}
        self._refusal: str | None = None

    def study(self) -> Study:
        structure, parameters, asked = self._structure, self._parameters, self._asked
        ecut, kpts, scans = asked.ecut, asked.kpts, list[Scan]()
        if parameters.scan == "both":
            kpts = ladders.coarse_mesh(structure, self._axes)
        if parameters.scan != "kpts":
            scans.append(self._scan("ecut", SCAN.witnesses, ((x, kpts) for x in self._cutoffs)))
            ecut = choice.ecut if (choice := scans[0].choice) else ecut
        if parameters.scan != "ecut" and self._axes.any() and all(x.choice for x in scans):
            meshes = ladders.meshes(structure, self._axes, parameters.max_kpts)
            witnesses = SCAN.metal_witnesses if asked.smearing else SCAN.witnesses
            scans.append(self._scan("kpts", witnesses, ((ecut, mesh) for mesh in meshes)))
        recommended = None
        if choice := scans[-1].choice:
            names = ["ecut", "kpts"] if parameters.scan == "both" else [parameters.scan]
            recommended = {name: getattr(choice, name) for name in names}
        return Study(self._settings.xc, scans, recommended, self._notes(scans), self._refusal)

    def _for_scanning(self, asked: Settings) -> Settings:
        """Semilocal, without what is tied to one cutoff or mesh, or is the same at all of them."""
        structure, tolerances = self._structure, self._tolerances
        accuracy = min(default_tolerance(len(structure)), SCAN.energy_share * tolerances["energy"])
        accuracy = min(accuracy, SCAN.force_factor * tolerances.get("force", 1) ** 2)
        dropped = ["qpts", "start_from", "dispersion", "dispersion_scale", "dispersion_functional"]
        dropped += ["dispersion_three_body", "grid", "density_cutoff"]
        settings = semilocal_settings(asked).replace(
            **dict.fromkeys(dropped), exchange_cutoff="auto", tolerance=accuracy, stress=False
        )
        if settings.smearing:
            return settings
        electrons = sum(self._pseudos[x].valence for x in structure.symbols) - settings.charge
        has_spin = settings.magnetization is not None or structure.moments.any()
        if self._axes.any() and electrons % 2 and electrons > 0 and not has_spin:
            raise _Metal(f"{electrons:g} electrons cannot fill bands in pairs")
        # At a cutoff that holds the bands for sure; only their number is wanted.
        sizes = plan(structure, settings.replace(ecut=max([settings.ecut, 10])), self._sources)
        filled = math.ceil(max(sizes.scheme.electrons) / (3 - len(sizes.scheme.electrons)))
        return settings.replace(bands=max(sizes.bands, filled + SCAN.empty_bands))

    def _scan(
        self, setting: str, witnesses: int, ladder: Iterable[tuple[float, ladders.Mesh]]
    ) -> Scan:
        scan = Scan(setting, self._tolerances, witnesses)
        for rung in ladder:
            try:
                point = self._points[rung] = self._points.get(rung) or self._point(*rung)
            except InputError as error:  # out of memory, above all
                if not self._points:
                    raise
                self._refusal = str(error)
                break
            scan = replace(scan, points=(*scan.points, point))
            self._report(scan)
            failed = [each for each in scan.points[-SCAN.failures :] if each.failure]
            if scan.choice or len(failed) == SCAN.failures:
                break
        return scan

    def _point(self, ecut: float, kpts: ladders.Mesh) -> Point:
        """From a cold start, so that a run with the recommended settings gives the same."""
        structure, settings = self._structure, self._settings.replace(ecut=ecut, kpts=kpts)
        may_be_metal = self._axes.any() and not settings.smearing
        surface = BornOppenheimer(structure, settings, sources=self._sources)
        no_gap = _Metal(f"On the mesh {'x'.join(map(str, kpts))} {settings.xc} has no gap")
        try:
            result = surface.evaluate(structure.positions, stress=bool(self._axes.any()))
        except ConvergenceError as error:
            if may_be_metal and isinstance(error, StalledError):
                raise no_gap from None
            return Point(ecut, kpts, {}, str(error))
        if may_be_metal and _gap(result, slice(None)) < GAP.closed:
            raise no_gap
        return Point(ecut, kpts, _values(result))

    def _notes(self, scans: list[Scan]) -> list[str]:
        asked, notes = self._asked, []
        lacking: Mapping[str, str] = {
            "force": "The forces vanish by symmetry; to test them, move an atom.",
            "stress": "A molecule has no stress.",
            "gap": "There is no gap.",
        }
        for name in self._tolerances:
            if scans[-1].finest and name not in scans[-1].quantities:
                notes.append(f"{lacking[name]} So {name}_tolerance had no effect.")
        if not self._axes.any() and self._parameters.scan == "both":
            notes.append("There is vacuum on all sides, so Gamma will do. Test the box yourself.")
        elif not self._axes.all() and self._parameters.scan != "ecut":
            notes.append("There is one k-point across the vacuum. Test its width yourself.")
        if functional_for(asked).is_hybrid and self._axes.any() and scans[-1].choice:
            notes.append(
                f"The scan is with {self._settings.xc}. The cutoff carries over to {asked.xc}, but "
                "exact exchange converges more slowly with the mesh: try one finer mesh with it."
            )
        if tied := [name for name in ("grid", "density_cutoff", "qpts") if getattr(asked, name)]:
            notes.append(f"Left out, as they fit one cutoff or mesh only: {', '.join(tied)}.")
        return notes


def _values(result: Result) -> dict[str, np.ndarray | float]:
    """The quantities that mean something for this structure."""
    values: dict[str, np.ndarray | float] = {"energy": result.free_energy / len(result.forces)}
    if abs(result.reported_forces).max() > SCAN.no_force:
        values["force"] = result.reported_forces
    if result.stress is not None:
        values["stress"] = result.stress
    # The gap over the whole mesh would jump with the points that each mesh happens to have.
    at_gamma = np.flatnonzero(~result.kpoints.any(axis=1))
    if len(at_gamma) and result.band_edges and GAP.closed < _gap(result, slice(None)) < math.inf:
        values["gap"] = _gap(result, at_gamma)
    return values


def _gap(result: Result, kpoints: np.ndarray | slice) -> float:
    """The smallest gap of any one spin over these `kpoints`, in Ha."""
    filled = result.occupations[:, kpoints] * len(result.occupations) > 1
    eigenvalues = result.eigenvalues[:, kpoints]
    top = np.where(filled, eigenvalues, -np.inf).max(axis=(1, 2))
    return float((np.where(filled, np.inf, eigenvalues).min(axis=(1, 2)) - top).min())
