"""pw.x's assume_isolated and exxdiv_treatment as our boundary and kernel of exchange, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from daskisdf.functionals import functional_for
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.settings import Settings
from daskisdf.settings.electrons import OPEN_AXES
from daskisdf.units import BOHR

_MAKOV_PAYNE = ("makov-payne", "m-p", "mp")
_BOUNDARIES = dict.fromkeys(("martyna-tuckerman", "m-t", "mt", *_MAKOV_PAYNE), "isolated")
_BOUNDARIES |= {"2d": "slab", "none": "periodic"}
_GYGI_BALDERESCHI = ("gygi-baldereschi", "gygi-bald", "g-b", "gb")
_TRUNCATED = {"vcut_spherical": "spherical", "vcut_ws": "wigner-seitz"}
# ecutvcut times the supercell's shortest side, in which pw.x's Wigner-Seitz kernel has converged.
_ECUTVCUT = 50.0
_WIGNER_SEITZ = (
    f"pw.x's vcut_ws nears our kernel once ecutvcut is about {_ECUTVCUT:g} over the shortest side "
    "of the q-mesh's supercell in bohr. In some cells its quadrature counts a plane twice, and a "
    "crystal's energy still differs by a few 1e-4 Ha."
)
_CHARGED_SHEET = (
    "A charged sheet's potential is -2 pi sigma |z| here, and has zero mean in pw.x. So pw.x's "
    "energy is higher by pi Q^2 c / 4A and its eigenvalues lower by pi Q c / 2A, in atomic units, "
    "for the charge Q, the area A and the cell's height c."
)


def read_boundary(
    found: PwInput, values: Mapping[str, Any], overrides: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    """The setting `boundary`, and the meshes of `values` with one point along its open axes."""
    entry, word = found.get("assume_isolated"), found.word("assume_isolated", "none")
    if entry and word not in _BOUNDARIES and "boundary" not in overrides:
        raise entry.refusal("Use 'mt' for a molecule, or '2D' for a slab in vacuum.")
    boundary = Settings.read("boundary", overrides.get("boundary")) or _BOUNDARIES[word]
    if boundary == "periodic":
        return {}
    if word in _MAKOV_PAYNE and boundary == "isolated":
        notes.append(
            "Makov and Payne's correction is replaced by an isolated SCF, as with 'mt'. Compare "
            "the energy with pw.x's 'Total+Makov-Payne energy', which nears it in a large box. "
            "pw.x's forces and eigenvalues are those of the periodic box."
        )
    if boundary == "slab" and Settings.read("charge", values.get("charge")):
        notes.append(_CHARGED_SHEET)
    if Settings.read("dispersion", values.get("dispersion")) == "D2":
        notes.append("With an open boundary, D2 has no images across it. pw.x keeps them.")
    flat = {
        name: [plain if axis in OPEN_AXES[boundary] else n for axis, n in enumerate(values[name])]
        for name, plain in (("kpts", 1), ("kpts_shift", 0), ("qpts", 1))
        if name in values and name not in overrides
    }
    if any(mesh != list(values[name]) for name, mesh in flat.items()):
        notes.append("Across the vacuum only k = 0 is taken, since bands are flat there.")
    return {"boundary": boundary} | flat


def read_divergence(
    found: PwInput, xc: str, overrides: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    """The setting `exchange_divergence`: pw.x's, unless a flag opens the boundary."""
    entry, extrapolates = found.get("exxdiv_treatment"), found.flag("x_gamma_extrapolation", True)
    opened = Settings.read("boundary", overrides.get("boundary")) in ("isolated", "slab")
    word = entry.word if entry else "gb"
    if "exchange_divergence" in overrides or (opened and word not in _TRUNCATED):
        return {}
    if entry is None or word in _GYGI_BALDERESCHI:
        return {"exchange_divergence": "extrapolated" if extrapolates else "gygi-baldereschi"}
    if word == "none":
        return {"exchange_divergence": "extrapolated-none" if extrapolates else "none"}
    if word not in _TRUNCATED:
        raise entry.refusal("Use 'gygi-baldereschi', 'vcut_spherical', 'vcut_ws' or 'none'.")
    if extrapolates:
        notes.append(f"{word} is not extrapolated. pw.x needs x_gamma_extrapolation = .false.")
    if xc.startswith("HSE"):
        notes.append(
            f"With {word}, pw.x drops the screening of exact exchange, and so computes another "
            "functional. Here the screened kernel is truncated."
        )
    if word == "vcut_ws":
        notes.append(_WIGNER_SEITZ)
    return {"exchange_divergence": _TRUNCATED[word]}


def boundary_keywords(
    atoms: Atoms, settings: Settings, all_upf: bool, notes: list[str]
) -> dict[str, Any]:
    """The keywords of &system for the boundary and the kernel of exchange."""
    cell = atoms.cell.array / BOHR
    if settings.boundary == "slab" and abs(np.r_[cell[:2, 2], cell[2, :2]]).max() > 1e-8:
        notes.append("For '2D', pw.x needs the sheet in the xy plane and the third axis along z.")
    if settings.boundary == "slab" and not all_upf:
        notes.append("For '2D', pw.x refuses GTH files. Give it UPF files in their place.")
    if settings.boundary == "slab" and settings.charge:
        notes.append(_CHARGED_SHEET)
    if settings.open_axes and settings.dispersion:
        notes.append("pw.x adds the dispersion between images across the vacuum.")
    values = {"assume_isolated": {"isolated": "mt", "slab": "2D"}.get(settings.boundary)}
    return values | (_kernel(cell, settings, notes) if functional_for(settings).is_hybrid else {})


def _kernel(cell: np.ndarray, settings: Settings, notes: list[str]) -> dict[str, Any]:
    divergence, lengths = settings.exchange_divergence, np.linalg.norm(cell, axis=1)
    if word := next((word for word, ours in _TRUNCATED.items() if ours == divergence), None):
        cosines = cell @ cell.T / np.outer(lengths, lengths) - np.eye(3)
        if abs(cosines).max() < 1e-6 and not functional_for(settings).omega:
            notes += [_WIGNER_SEITZ] * (word == "vcut_ws")
            shortest = (lengths * (settings.qpts or settings.kpts)).min()
            return {
                "exxdiv_treatment": word,
                "x_gamma_extrapolation": False,
                "ecutvcut": round(float(_ECUTVCUT / shortest), 2) if word == "vcut_ws" else None,
            }
        notes.append(
            "pw.x truncates only unscreened exchange, in a rectangular cell. The input "
            "extrapolates it instead, which agrees in a large box or on a fine mesh."
        )
        divergence = "extrapolated"
    return {
        "exxdiv_treatment": "none" if divergence.endswith("none") else "gygi-baldereschi",
        "x_gamma_extrapolation": divergence.startswith("extrapolated"),
    }
