"""Norm-conserving UPF files, versions 1 and 2.

Version 1 is no XML and version 2 often not well-formed, so sections are found by their tags.
"""

# ruff: noqa: E741

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from daskisdf.pseudo.potential import (
    HIGHEST_L,
    ProjectorShell,
    Pseudopotential,
    PseudoSource,
)
from daskisdf.pseudo.radial import BesselTransform, simpson_weights

RYDBERG = 0.5
MESH_CUT = 10.0  # bohr; pw.x integrates no further, since the tails are numerical noise

_ATTRIBUTES = r"""(?:"[^"]*"|'[^']*'|[^>"'])*"""


@dataclass(frozen=True)
class _Projector:
    l: int
    r_times_beta: np.ndarray


def is_upf(text: str) -> bool:
    return re.search(r"<(UPF|PP_INFO|PP_HEADER|qe_pp:pseudo)\b", text, re.IGNORECASE) is not None


def element_of(text: str) -> str | None:
    try:
        return _header(_without_comments(text))["element"].capitalize()
    except (ValueError, KeyError):
        return None


def read_upf(source: PseudoSource) -> Pseudopotential:
    """Raises ValueError, with the cause, for a damaged or unsupported file."""
    text = _without_comments(source.text)
    header = _header(text)
    _refuse_unsupported(text, header)
    valence, size = _number(header, "z_valence"), int(_number(header, "mesh_size"))
    r, dr = _array(text, "PP_R", size), _array(text, "PP_RAB", size)
    if size < 5 or r[0] < 0 or (np.diff(r) <= 0).any():
        raise ValueError("its radial mesh does not increase")
    near = slice(min(int(np.searchsorted(r, MESH_CUT, "right")) + 1, size))
    weights = simpson_weights(dr[near])
    r_times_v = r[near] * RYDBERG * _array(text, "PP_LOCAL", size)[near]
    if abs(r_times_v[-1] + valence) > 0.05:
        raise ValueError(f"its local potential does not end as that of a charge of {valence:g}")
    short_range = weights * r[near] * (r_times_v + valence * erf(r[near]))
    core = None
    if _is_true(header, "core_correction"):
        density = _array(text, "PP_NLCC", size)[near]
        core = BesselTransform(0, r[near], weights * r[near] ** 2 * density)
    read_projectors = _projectors_v1 if "version_1" in header else _projectors_v2
    count = int(_number(header, "number_of_proj"))
    return Pseudopotential(
        symbol=header.get("element", "").capitalize(),
        name=source.name,
        valence=valence,
        ion_width=1.0,
        short_range=BesselTransform(0, r[near], short_range),
        local_at_zero=4 * np.pi * float(weights @ (r[near] * (r_times_v + valence))),
        projectors=_shells(r, dr, *read_projectors(text, count, size)) if count else (),
        core=core,
        functional=header.get("functional", ""),
    )


def _refuse_unsupported(text: str, header: dict[str, str]) -> None:
    kind = header.get("pseudo_type", "").upper()
    if kind == "PAW" or _is_true(header, "is_paw"):
        raise ValueError("it is a PAW data set, which is not supported")
    if kind in ("US", "USPP") or _is_true(header, "is_ultrasoft"):
        raise ValueError("it is ultrasoft, which is not supported")
    if _is_true(header, "has_so") or _has_total_momenta(text):
        raise ValueError("it is fully relativistic, and spin-orbit coupling is not supported")
    if kind == "1/R" or _is_true(header, "is_coulomb"):
        raise ValueError("it is a bare Coulomb potential, which is not supported")
    if kind not in ("NC", "SL"):
        raise ValueError(f"its type is '{kind}', not norm-conserving (NC)")


def _has_total_momenta(text: str) -> bool:
    """Version 1 lists `l j` of each projector; j is 0 in a file without spin-orbit terms."""
    lines = [
        line.split() for _, body in _sections(text, "PP_ADDINFO") for line in body.splitlines()
    ]
    return any(len(words) == 2 and _floats(words[1], "PP_ADDINFO")[0] > 0 for words in lines)


def _shells(
    r: np.ndarray, dr: np.ndarray, projectors: list[_Projector], coupling: np.ndarray
) -> tuple[ProjectorShell, ...]:
    momenta = np.array([projector.l for projector in projectors])
    if momenta.min() < 0 or momenta.max() > HIGHEST_L:
        raise ValueError("it has projectors other than s, p, d and f")
    if not np.allclose(coupling, coupling.T, atol=1e-6):
        raise ValueError("its PP_DIJ is not symmetric")
    reach = max(len(projector.r_times_beta) for projector in projectors)
    if reach < 3:
        raise ValueError("its projectors are empty")
    values = np.zeros((len(projectors), reach))
    for row, projector in zip(values, projectors, strict=True):
        row[: len(projector.r_times_beta)] = projector.r_times_beta
    weighted = values * r[:reach] * simpson_weights(dr[:reach])
    shells = []
    for l in sorted(set(momenta.tolist())):
        own = momenta == l
        block = RYDBERG * (coupling + coupling.T)[np.ix_(own, own)] / 2
        if block.any():
            shells.append(ProjectorShell(l, block, BesselTransform(l, r[:reach], weighted[own])))
    return tuple(shells)


def _projectors_v1(text: str, count: int, size: int) -> tuple[list[_Projector], np.ndarray]:
    projectors = []
    for _, body in _sections(text, "PP_BETA"):
        lines = body.strip().splitlines()
        if len(lines) < 3:
            raise ValueError("a PP_BETA is incomplete")
        l, reach = _leading(lines[0], 2, "PP_BETA")[1], _leading(lines[1], 1, "PP_BETA")[0]
        if reach < 3 or not (reach.is_integer() and l.is_integer()):
            raise ValueError("a PP_BETA does not give its angular momentum and its length")
        values = _leading(" ".join(lines[2:]), min(int(reach), size), "PP_BETA")
        projectors.append(_Projector(int(l), values))
    if len(projectors) != count:
        raise ValueError(f"it announces {count} projectors and holds {len(projectors)}")
    first, *entries = _section(text, "PP_DIJ")[1].strip().splitlines() or [""]
    entries = [entry for entry in entries if entry.strip()]
    if _leading(first, 1, "PP_DIJ")[0] != len(entries):
        raise ValueError("its PP_DIJ is incomplete")
    coupling = np.zeros((count, count))
    for entry in entries:
        i, j, value = _leading(entry, 3, "PP_DIJ")
        if not (1 <= i <= count and 1 <= j <= count):
            raise ValueError("its PP_DIJ names a projector that is not there")
        coupling[int(i) - 1, int(j) - 1] = coupling[int(j) - 1, int(i) - 1] = value
    return projectors, coupling


def _projectors_v2(text: str, count: int, size: int) -> tuple[list[_Projector], np.ndarray]:
    found = []
    for index in range(1, count + 1):
        tag = f"PP_BETA.{index}"
        attributes, body = _section(text, tag)
        reach = int(_number({"cutoff_radius_index": "0"} | attributes, "cutoff_radius_index"))
        values = _floats(body, tag)
        if len(values) not in (size, reach):
            raise ValueError(f"its {tag} holds {len(values)} numbers, not {size}")
        found.append((int(_number(attributes, "angular_momentum")), values, reach or size))
    # pw.x integrates every projector as far as the one that reaches furthest.
    furthest = min(max(reach for _, _, reach in found), size)
    projectors = [_Projector(momentum, values[:furthest]) for momentum, values, _ in found]
    return projectors, _array(text, "PP_DIJ", count * count).reshape(count, count)


def _header(text: str) -> dict[str, str]:
    """The attributes of version 2, into which the lines of version 1 are translated."""
    attributes, body = _section(text, "PP_HEADER")
    if attributes:
        return attributes
    lines = [line for line in body.splitlines() if line.strip()]
    if len(lines) < 11 or len(lines[10].split()) < 2:
        raise ValueError("its PP_HEADER is incomplete")
    rows = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "mesh_size": 9}
    return {key: lines[row].split()[0] for key, row in rows.items()} | {
        "functional": " ".join(re.split("(?i)exchange", lines[4])[0].split()[:4]),
        "number_of_proj": lines[10].split()[1],
        "version_1": "T",
    }


def _without_comments(text: str) -> str:
    return re.sub(r"(?is)<PP_INFO>.*?</PP_INFO>|<!--.*?-->", "", text)


def _sections(text: str, tag: str) -> list[tuple[dict[str, str], str]]:
    name = re.escape(tag)
    pattern = rf"(?is)<{name}(\s{_ATTRIBUTES}?)?(?:/>|>([^<]*)</{name}\s*>)"
    pair = r"""(\w+)\s*=\s*(["'])(.*?)\2"""
    return [
        ({key.lower(): value.strip() for key, _, value in re.findall(pair, head, re.DOTALL)}, body)
        for head, body in re.findall(pattern, text)
    ]


def _section(text: str, tag: str) -> tuple[dict[str, str], str]:
    sections = _sections(text, tag)
    if not sections:
        raise ValueError(f"its {tag} is missing or cut short")
    return sections[0]


def _array(text: str, tag: str, size: int) -> np.ndarray:
    values = _floats(_section(text, tag)[1], tag)
    if len(values) != size:
        raise ValueError(f"its {tag} holds {len(values)} numbers, not {size}")
    return values


def _leading(text: str, count: int, tag: str) -> np.ndarray:
    values = _floats(" ".join(text.split()[:count]), tag)
    if len(values) != count:
        raise ValueError(f"its {tag} is incomplete")
    return values


def _floats(text: str, tag: str) -> np.ndarray:
    # Fortran writes D for E, and leaves the letter out of an exponent of three digits.
    text = re.sub(r"(?<=\d)(?=[-+]\d{3}(?![\d.]))", "e", text.lower().replace("d", "e"))
    try:
        values = np.array(text.replace(",", " ").split(), dtype=float)
    except ValueError:
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise ValueError(f"its {tag} holds something that is not a number")
    return values


def _number(attributes: dict[str, str], key: str) -> float:
    if not attributes.get(key):
        raise ValueError(f"it does not give {key}")
    return float(_leading(attributes[key], 1, key)[0])


def _is_true(attributes: dict[str, str], key: str) -> bool:
    value = attributes.get(key, "F").strip(".").upper()
    if not value.startswith(("T", "F")):
        raise ValueError(f"its {key} is neither true nor false")
    return value.startswith("T")
