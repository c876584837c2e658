"""A calculation as an input of pw.x, with its pseudopotential files beside it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.io.formats import open_with_compression

from daskisdf.errors import InputError
from daskisdf.functionals import functional_for
from daskisdf.io.espresso.boundaries import boundary_keywords
from daskisdf.io.espresso.cell import cell_keywords
from daskisdf.io.espresso.functionals import functional_keywords
from daskisdf.io.espresso.mesh import symmetry_keywords
from daskisdf.io.espresso.structure import RYDBERG_TIME, RYDBERG_VELOCITY
from daskisdf.io.store.header import stored_settings
from daskisdf.io.system import system_of
from daskisdf.pseudo import PseudoSource, parse
from daskisdf.pseudo.gaussians import GaussianSeries
from daskisdf.pseudo.gth import is_pwx_layout
from daskisdf.pseudo.upf import is_upf
from daskisdf.settings import Settings
from daskisdf.units import HARTREE, parse_quantity

_TOLERANCE = 2e-9  # Ha/atom, where the run took our default, since pw.x's is far looser
_IXC: dict[str | None, int] = {"LDA": 1, "BLYP": 18}  # ABINIT's codes; 11 is PBE
_MAX_SPECIES = 10  # in pw.x as it is distributed


def write_input(path: Path, atoms: Atoms, job: Mapping[str, Any]) -> list[str]:
    """Write the input that goes on from `atoms`, and return notes on what it cannot hold.

    `job` is the attributes of a store.
    """
    sources = {symbol: PseudoSource(**each) for symbol, each in job["pseudopotentials"].items()}
    settings, notes = stored_settings(job["settings"]), []
    functional = functional_keywords(settings, atoms.get_initial_magnetic_moments().any())
    files = {symbol: _write_potential(path, symbol, source) for symbol, source in sources.items()}
    moments = atoms.get_initial_magnetic_moments()
    kinds = list(zip(atoms.symbols, atoms.get_masses(), moments, strict=True))
    labels = _labels(kinds)
    if len(labels) > _MAX_SPECIES:
        notes.append(
            f"The masses and moments need {len(labels)} species, and pw.x takes {_MAX_SPECIES} "
            "unless it is built with a larger ntypx."
        )

    system = {"ibrav": 0, "nat": len(atoms), "ntyp": len(labels)} | functional
    system |= symmetry_keywords(atoms, settings, job["kind"] == "md", notes)
    system |= boundary_keywords(
        atoms, settings, all(is_upf(x.text) for x in sources.values()), notes
    )
    system |= _electrons(settings, job.get("exchange")) | _spin(settings, atoms, labels, sources)
    control, ions = _ions(job["kind"], job["parameters"], notes)
    if cell := cell_keywords(job["parameters"], settings.boundary == "slab", notes):
        control["calculation"], ions["ion_dynamics"] = "vc-relax", "bfgs"
    control["tstress"] = settings.stress or None
    namelists = {
        "control": {"calculation": job["kind"], "pseudo_dir": ".", "tprnfor": True} | control,
        "system": system,
        "electrons": {"conv_thr": 2 * (settings.tolerance or _TOLERANCE) * len(atoms)},
        **({"ions": ions} if ions else {}),
        **({"cell": cell} if cell else {}),
    }
    lines = []
    for name, values in namelists.items():
        given = (f"  {key} = {_text(value)}" for key, value in values.items() if value is not None)
        lines += [f"&{name}", *given, "/"]

    lines.append("ATOMIC_SPECIES")
    for (symbol, mass, _), label in labels.items():
        lines.append(_row(label, mass, files.get(symbol, f"{symbol}.upf")))
    lines += ["CELL_PARAMETERS angstrom", *(_row(*vector) for vector in atoms.cell)]
    lines.append("ATOMIC_POSITIONS angstrom")
    held = system_of(atoms, moving=False)["fixed"]
    for kind, position, fixed in zip(kinds, atoms.positions, held, strict=True):
        lines.append(_row(labels[kind], *position, *(1 - fixed if fixed.any() else ())))
    if job["kind"] == "md":
        velocities = zip(kinds, atoms.get_velocities() / RYDBERG_VELOCITY, strict=True)
        lines += ["ATOMIC_VELOCITIES a.u.", *(_row(labels[kind], *v) for kind, v in velocities)]
    mesh = (*settings.kpts, *settings.kpts_shift)
    points = job["parameters"].get("extra_kpoints")
    has_mesh = sum(mesh) > 3 or points
    lines += ["K_POINTS automatic", _row(*mesh)] if has_mesh else ["K_POINTS gamma"]
    if points:
        lines += ["ADDITIONAL_K_POINTS crystal", _row(len(points)), *(_row(*k, 0) for k in points)]
    with open_with_compression(str(path), "w") as file:
        file.write("\n".join(lines) + "\n")
    return notes


def _labels(kinds: list[tuple[str, float, float]]) -> dict[tuple[str, float, float], str]:
    """The label of each species: atoms of one element, mass and initial moment."""
    labels = {}
    for kind in (species := dict.fromkeys(kinds)):
        alike = [other for other in species if other[0] == kind[0]]
        labels[kind] = kind[0] + (str(alike.index(kind) + 1) if alike[1:] else "")
    return labels


def _electrons(settings: Settings, exchange: Mapping[str, Any] | None) -> dict[str, Any]:
    """Keywords of &system, in Ry. `exchange` is how the run computed it, in eV."""
    values: dict[str, Any] = {
        "ecutwfc": 2 * settings.ecut,
        "ecutrho": settings.density_cutoff and 2 * settings.density_cutoff,
        **dict(zip(("nr1", "nr2", "nr3"), settings.grid or (), strict=False)),
        "nbnd": settings.bands,
        "tot_charge": settings.charge or None,
    }
    if settings.smearing and settings.smearing_width:
        values |= {"occupations": "smearing", "smearing": settings.smearing}
        values["degauss"] = 2 * settings.smearing_width
    if functional_for(settings).is_hybrid:
        cutoff = exchange["cutoff"] / HARTREE if exchange else settings.exchange_cutoff
        is_lower = not isinstance(cutoff, str) and cutoff < 3.999 * settings.ecut
        values |= {
            **dict(zip(("nqx1", "nqx2", "nqx3"), settings.qpts or settings.kpts, strict=True)),
            "ecutfock": 2 * cutoff if is_lower else None,
        }
    return values


def _spin(
    settings: Settings,
    atoms: Atoms,
    species: Mapping[tuple[str, float, float], str],
    sources: Mapping[str, PseudoSource],
) -> dict[str, Any]:
    moments, total = atoms.get_initial_magnetic_moments(), settings.magnetization
    if total is None and not moments.any():
        return {}
    if total is None and not settings.smearing:
        total = round(moments.sum(), 2)
    values = {"nspin": 2, "tot_magnetization": total}
    in_shares = np.abs(moments).max() < 1  # pw.x then reads them as per valence electron
    for index, (symbol, _, moment) in enumerate(species, start=1):
        if moment:
            unit = parse(symbol, sources[symbol]).valence if in_shares else 1
            values[f"starting_magnetization({index})"] = moment / unit
    return values


def _ions(
    kind: str, parameters: Mapping[str, Any], notes: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of &control and of &ions for a job's parameters."""

    def quantity(name: str, dimension: Any, default: str) -> float:
        return parse_quantity(parameters.get(name) or default, dimension, name)

    if kind == "scf":
        return {}, {}
    control = {"nstep": parameters.get("steps")}
    if kind == "relax":
        control["forc_conv_thr"] = 2 * quantity("fmax", "force", "0.02 eV/angstrom")
        optimizer = "fire" if parameters.get("optimizer") == "fire" else "bfgs"
        return control, {"ion_dynamics": optimizer, "upscale": 1}
    step = quantity("timestep", "time", "1 fs")
    ions: dict[str, Any] = {"ion_dynamics": "verlet", "ion_velocities": "from_input"}
    if (thermostat := parameters.get("thermostat")) == "csvr":
        ions["ion_temperature"] = "svr"
        ions["tempw"] = quantity("temperature", "temperature", "0 K")
        ions["nraise"] = max(1, round(quantity("thermostat_time", "time", "50 fs") / step))
    elif thermostat:
        notes.append(f"The thermostat {thermostat} is left out: set ion_temperature and tempw.")
    if parameters.get("ensemble") == "npt":
        notes.append("The barostat is left out, so the cell is fixed: pw.x has no such ensemble.")
    if parameters.get("mts", 1) > 1:
        notes.append("pw.x has no multiple time steps, and computes the hybrid at every step.")
    return control | {"dt": step / RYDBERG_TIME}, ions


def _write_potential(beside: Path, symbol: str, source: PseudoSource) -> str:
    """Write the pseudopotential under a name that no other input's has, and return that name."""
    text, stem = source.text, re.sub(r"[^\w-]", "_", beside.name.partition(".")[0], flags=re.A)
    if not (is_upf(text) or is_pwx_layout(text)):
        with suppress(InputError):  # what we cannot read is still handed on
            text = _gth_text(symbol, source)
    name = f"{symbol}.{stem[:40]}.{'upf' if is_upf(text) else 'gth'}"
    beside.with_name(name).write_text(text, encoding="utf-8")
    return name


def _gth_text(symbol: str, source: PseudoSource) -> str:
    """A GTH entry in the layout of pw.x, which wants a projector for each l up to the highest."""
    pseudo = parse(symbol, source)
    shells = {shell.l: shell for shell in pseudo.projectors}
    local, core, count = pseudo.short_range, pseudo.core, max(shells, default=0) + 1
    assert isinstance(local, GaussianSeries)
    lines = [
        f"{source.name} for {symbol}",
        _row(atomic_numbers[symbol], pseudo.valence, 0),
        _row(12 if core else 10, _IXC.get(pseudo.family, 11), count - 1, 2, 2001, 0),
        _row(local.radius, len(local.coefficients), *local.coefficients),
        _row(count),
    ]
    for momentum in range(count):
        shell = shells.get(momentum)
        radius, coupling = (shell.radial.radius, shell.coupling) if shell else (0.2, [[0]])  # type: ignore[attr-defined]
        rows = [row[i:] for i, row in enumerate(coupling)]
        lines += [_row(radius, len(rows), *rows[0]), *(_row(*row) for row in rows[1:])]
        lines += ["0 " * len(row) for row in rows if momentum]  # the spin-orbit terms
    if isinstance(core, GaussianSeries):
        charge = core(np.zeros(1))[0]
        lines.append(_row(core.radius, charge / (atomic_numbers[symbol] - pseudo.valence), 1))
    return "\n".join(lines) + "\n"


def _row(*values: Any) -> str:
    return " ".join(value if isinstance(value, str) else f"{value:.14g}" for value in values)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return f".{value}.".lower()
    return f"'{value}'" if isinstance(value, str) else _row(value)
