"""Norm-conserving UPF files, versions 1 and 2."""

# ruff: noqa: E741

import re
from collections.abc import Sequence

import numpy as np
from scipy.special import erf

from daskisdf.pseudo.potential import HIGHEST_L, ProjectorShell, Pseudopotential, PseudoSource
from daskisdf.pseudo.radial import BesselTransform, simpson_weights
from daskisdf.pseudo.upf_syntax import (
    array,
    floats,
    header_of,
    is_true,
    leading,
    number,
    section,
    sections,
    without_comments,
)

RYDBERG = 0.5
MESH_CUT = 10.0  # bohr; pw.x integrates no further, since the tails are numerical noise

# The l of each projector, r times each projector on the mesh, and their coupling D_ij in Ry.
_Projectors = tuple[np.ndarray, np.ndarray, np.ndarray]


class AugmentedError(ValueError):
    """The file is ultrasoft or a PAW data set."""


def is_upf(text: str) -> bool:
    return re.search(r"<(UPF|PP_INFO|PP_HEADER|qe_pp:pseudo)\b", text, re.IGNORECASE) is not None


def element_of(text: str) -> str | None:
    try:
        return header_of(without_comments(text))["element"].capitalize()
    except (ValueError, KeyError):
        return None


def valence_and_functional(text: str) -> tuple[float, str]:
    """What the header says, whatever the kind of the file."""
    header = header_of(without_comments(text))
    return number(header, "z_valence"), header.get("functional", "")


def read_upf(source: PseudoSource) -> Pseudopotential:
    """The file's pseudopotential. A damaged or unsupported one raises ValueError with the cause."""
    text = without_comments(source.text)
    header = header_of(text)
    _refuse_unsupported(header)
    valence, size = number(header, "z_valence"), int(number(header, "mesh_size"))
    r, dr = array(text, "PP_R", size), array(text, "PP_RAB", size)
    if size < 5 or r[0] < 0 or (np.diff(r) <= 0).any():
        raise ValueError("its radial mesh does not increase")
    near = slice(min(int(np.searchsorted(r, MESH_CUT, "right")) + 1, size))
    weights = simpson_weights(dr[near])
    r_times_v = r[near] * RYDBERG * array(text, "PP_LOCAL", size)[near]
    if abs(r_times_v[-1] + valence) > 0.05:
        raise ValueError(f"its local potential does not end as that of a charge of {valence:g}")
    short_range = weights * r[near] * (r_times_v + valence * erf(r[near]))
    core = None
    if is_true(header, "core_correction"):
        density = array(text, "PP_NLCC", size)[near]
        core = BesselTransform(0, r[near], weights * r[near] ** 2 * density)
    shells: tuple[ProjectorShell, ...] = ()
    if count := int(number(header, "number_of_proj")):
        read_projectors = _projectors_v1 if "version_1" in header else _projectors_v2
        projectors = read_projectors(text, count, size)
        j = _total_momenta(text, count)
        if j.any() or is_true(header, "has_so"):
            projectors = _without_spin_orbit(j, *projectors)
        shells = _shells(r, dr, *projectors)
    return Pseudopotential(
        symbol=header.get("element", "").capitalize(),
        name=source.name,
        valence=valence,
        ion_width=1.0,
        short_range=BesselTransform(0, r[near], short_range),
        local_at_zero=4 * np.pi * float(weights @ (r[near] * (r_times_v + valence))),
        projectors=shells,
        core=core,
        functional=header.get("functional", ""),
    )


def read_wavefunctions(text: str) -> list[tuple[str, BesselTransform]]:
    """The label and transform of each atomic wave function that projwfc.x takes, normalised.

    One of negative occupation is unbound, and left out. A pair j = l -+ 1/2 is averaged.
    """
    text = without_comments(text)
    size = int(number(header_of(text), "mesh_size"))
    r, dr = array(text, "PP_R", size), array(text, "PP_RAB", size)
    near = slice(min(int(np.searchsorted(r, MESH_CUT, "right")) + 1, size))
    shells: dict[tuple[int, int], tuple[str, int, np.ndarray]] = {}
    taken: list[tuple[int, float]] = []
    for index, (entry, body) in enumerate(_wavefunction_entries(text)):
        l, j, chi = int(number(entry, "l")), number(entry, "jchi"), floats(body, "PP_PSWFC")
        if len(chi) != size or not 0 <= l <= HIGHEST_L:
            raise ValueError(f"its wave function {index + 1} is incomplete, or beyond f")
        if number(entry, "occupation") >= 0 and (norm := simpson_weights(dr) @ chi**2) > 1e-8:
            key = l, taken.count((l, j))
            taken.append((l, j))
            part = chi / np.sqrt(norm) * ((2 * j + 1) / (4 * l + 2) if j else 1)
            shells[key] = entry["label"], l, part + (shells[key][2] if key in shells else 0)
    weights = r[near] * simpson_weights(dr[near])
    return [(x, BesselTransform(l, r[near], weights * chi[near])) for x, l, chi in shells.values()]


def _wavefunction_entries(text: str) -> list[tuple[dict[str, str], str]]:
    """The attributes and numbers of each PP_CHI, into which version 1 is translated."""
    entries = []
    if "version_1" in header_of(text):
        body, extra = ("".join(x for _, x in sections(text, t)) for t in ("PP_PSWFC", "PP_ADDINFO"))
        j = iter([row[3] for row in map(str.split, extra.splitlines()) if len(row) == 5])
        words = re.split(r"(?im)^\s*(\S+)\s+(\d)\s+(\S+)\s+wavefunction.*$", body)[1:]
        for label, l, count, values in zip(*(words[n::4] for n in range(4)), strict=True):
            entry = {"label": label, "l": l, "occupation": count, "jchi": next(j, "0")}
            entries.append((entry, values))
    for index in re.findall(r"(?i)<PP_CHI(\.\d+)", text):
        entry, values = section(text, f"PP_CHI{index}")
        for relativistic, _ in sections(text, f"PP_RELWFC{index}"):
            entry = relativistic | entry
        entries.append(({"label": "", "occupation": "0", "jchi": "0"} | entry, values))
    return entries


def _refuse_unsupported(header: dict[str, str]) -> None:
    kind = header.get("pseudo_type", "").upper()
    if kind == "PAW" or is_true(header, "is_paw"):
        raise AugmentedError("it is a PAW data set, which is not supported")
    if kind in ("US", "USPP") or is_true(header, "is_ultrasoft"):
        raise AugmentedError("it is ultrasoft, which is not supported")
    if kind == "1/R" or is_true(header, "is_coulomb"):
        raise ValueError("it is a bare Coulomb potential, which is not supported")
    if kind not in ("NC", "SL"):
        raise ValueError(f"its type is '{kind}', not norm-conserving (NC)")


def _total_momenta(text: str, count: int) -> np.ndarray:
    """The j of each projector; none, or zeros, in a file without spin-orbit terms."""
    rows = [row.split() for _, body in sections(text, "PP_ADDINFO") for row in body.splitlines()]
    words = [row[1] for row in rows if len(row) == 2]  # version 1 lists `l j`
    for index in range(1, count + 1):
        words += [found.get("jjj", "") for found, _ in sections(text, f"PP_RELBETA.{index}")]
    return floats(" ".join(words), "list of j")


def _without_spin_orbit(
    j: np.ndarray, momenta: np.ndarray, betas: np.ndarray, coupling: np.ndarray
) -> _Projectors:
    """One projector for each pair j = l -+ 1/2, averaged as pw.x does without `lspinorb`.

    With weights w = (2j + 1) / (4l + 2), D = sum w D_j and beta = sum w sqrt(D_j / D) beta_j.
    """
    firsts = np.flatnonzero((momenta == 0) | (np.cumsum(momenta != 0) % 2 == 1))
    strengths, averaged = np.diag(coupling), []
    if len(j) != len(momenta) or (coupling != np.diag(strengths)).any():
        raise ValueError("its spin-orbit projectors lack their j, or PP_DIJ is not diagonal")
    for first, l in zip(firsts, momenta[firsts], strict=True):
        pair = slice(first, first + (2 if l else 1))
        if l and sorted(zip(momenta[pair], j[pair], strict=True)) != [(l, l - 0.5), (l, l + 0.5)]:
            raise ValueError("its spin-orbit projectors do not come in pairs of j = l -+ 1/2")
        if strengths[pair].prod() < 0 < l:
            raise ValueError("a pair of its spin-orbit projectors differs in sign, and has no mean")
        weights = (2 * j[pair] + 1) / (4 * l + 2) if l else np.ones(1)
        mean = weights @ strengths[pair]
        averaged.append((mean, (weights * np.sqrt(strengths[pair] / (mean or 1))) @ betas[pair]))
    means, rows = zip(*averaged, strict=True)
    return momenta[firsts], np.array(rows), np.diag(means)


def _shells(
    r: np.ndarray, dr: np.ndarray, momenta: np.ndarray, betas: np.ndarray, coupling: np.ndarray
) -> tuple[ProjectorShell, ...]:
    if momenta.min() < 0 or momenta.max() > HIGHEST_L:
        raise ValueError("it has projectors other than s, p, d and f")
    if not np.allclose(coupling, coupling.T, atol=1e-6):
        raise ValueError("its PP_DIJ is not symmetric")
    if (reach := betas.shape[1]) < 3:
        raise ValueError("its projectors are empty")
    weighted = betas * r[:reach] * simpson_weights(dr[:reach])
    shells = []
    for l in sorted(set(momenta.tolist())):
        own = momenta == l
        block = RYDBERG * (coupling + coupling.T)[np.ix_(own, own)] / 2
        if block.any():
            shells.append(ProjectorShell(l, block, BesselTransform(l, r[:reach], weighted[own])))
    return tuple(shells)


def _projectors_v1(text: str, count: int, size: int) -> _Projectors:
    momenta, betas = [], []
    for _, body in sections(text, "PP_BETA"):
        lines = body.strip().splitlines()
        if len(lines) < 3:
            raise ValueError("a PP_BETA is incomplete")
        l, reach = leading(lines[0], 2, "PP_BETA")[1], leading(lines[1], 1, "PP_BETA")[0]
        if reach < 3 or not (reach.is_integer() and l.is_integer()):
            raise ValueError("a PP_BETA does not give its angular momentum and its length")
        momenta.append(int(l))
        betas.append(leading(" ".join(lines[2:]), min(int(reach), size), "PP_BETA"))
    if len(betas) != count:
        raise ValueError(f"it announces {count} projectors and holds {len(betas)}")
    first, *entries = section(text, "PP_DIJ")[1].strip().splitlines() or [""]
    entries = [entry for entry in entries if entry.strip()]
    if leading(first, 1, "PP_DIJ")[0] != len(entries):
        raise ValueError("its PP_DIJ is incomplete")
    coupling = np.zeros((count, count))
    for entry in entries:
        i, j, value = leading(entry, 3, "PP_DIJ")
        if not (1 <= i <= count and 1 <= j <= count):
            raise ValueError("its PP_DIJ names a projector that is not there")
        coupling[int(i) - 1, int(j) - 1] = coupling[int(j) - 1, int(i) - 1] = value
    return np.array(momenta), _table(betas, max(map(len, betas))), coupling


def _projectors_v2(text: str, count: int, size: int) -> _Projectors:
    found = []
    for index in range(1, count + 1):
        tag = f"PP_BETA.{index}"
        attributes, body = section(text, tag)
        reach = int(number({"cutoff_radius_index": "0"} | attributes, "cutoff_radius_index"))
        values = floats(body, tag)
        if len(values) not in (size, reach):
            raise ValueError(f"its {tag} holds {len(values)} numbers, not {size}")
        found.append((int(number(attributes, "angular_momentum")), values, reach or size))
    momenta, betas, reaches = zip(*found, strict=True)
    coupling = array(text, "PP_DIJ", count * count).reshape(count, count)
    # pw.x integrates every projector as far as the one that reaches furthest.
    return np.array(momenta), _table(betas, min(max(reaches), size)), coupling


def _table(rows: Sequence[np.ndarray], length: int) -> np.ndarray:
    """The rows, cut or filled with zeros to one length."""
    return np.array([np.pad(row, (0, length))[:length] for row in rows])
