"""Small UPF files made from an entry of the GTH tables, by the real-space formulas of its paper."""

from math import gamma

import numpy as np
from scipy.special import erf

from daskisdf.pseudo.tables import table_entry

CORE_RADIUS = 0.6


def core_density(r, charge):
    return charge * np.exp(-(r**2) / (2 * CORE_RADIUS**2)) / (2 * np.pi * CORE_RADIUS**2) ** 1.5


def gth_on_mesh(symbol, r, entry="GTH-PBE"):
    """The valence, the local potential, and (l, coupling, projectors) of each shell, in Ha."""
    _, electrons, *rest = table_entry(symbol, entry).text.splitlines()
    numbers = iter(map(float, " ".join(rest).split()))
    valence = sum(map(float, electrons.split()))
    x = r / next(numbers)
    polynomial = sum(next(numbers) * x ** (2 * k) for k in range(int(next(numbers))))
    local = -valence * erf(x / np.sqrt(2)) / r + np.exp(-(x**2) / 2) * polynomial
    shells = []
    for momentum in range(int(next(numbers))):
        radius, size = next(numbers), int(next(numbers))
        coupling = np.zeros((size, size))
        for i, j in zip(*np.triu_indices(size), strict=True):
            coupling[i, j] = coupling[j, i] = next(numbers)
        powers = momentum + 2 * np.arange(size)
        projectors = [
            np.sqrt(2 / gamma(p + 1.5))
            / radius ** (p + 1.5)
            * r**p
            * np.exp(-((r / radius) ** 2) / 2)
            for p in powers
        ]
        if size:
            shells.append((momentum, coupling, projectors))
    return valence, local, shells


def upf_text(
    symbol="Si",
    *,
    version=2,
    core=0.0,
    functional="SLA PW PBX PBC",
    kind="NC",
    spin_orbit=False,
    shells=(),
):
    """A UPF file of the element's GTH-PBE entry, with a Gaussian core of `core` electrons.

    `spin_orbit` splits each projector with l > 0 into a pair of j, of unlike shapes and strengths.
    `shells` gives atomic wave functions of Slater's form, each as label, occupation and exponent.
    """
    r = np.exp(-7 + 0.0125 * np.arange(801))
    orbitals = [  # not normalised; with spin-orbit, unlike pairs of j whose mean is nearly the same
        (
            label,
            momentum,
            count,
            momentum + half,
            r ** (momentum + 1) * np.exp(-zeta * (1 + 0.04 * half * (momentum + 0.5 - half)) * r),
        )
        for label, count, zeta in shells
        for momentum in ["SPDF".index(label[-1])]
        for half in (((-0.5, 0.5) if momentum else (0.5,)) if spin_orbit else (0,))
    ]
    valence, local, shells = gth_on_mesh(symbol, r)
    betas = [(momentum, r * p) for momentum, _, projectors in shells for p in projectors]
    dij, start = np.zeros((len(betas), len(betas))), 0
    for _, coupling, _ in shells:
        dij[start : start + len(coupling), start : start + len(coupling)] = 2 * coupling
        start += len(coupling)
    j = []
    if spin_orbit:
        strengths, rotation = zip(*(np.linalg.eigh(2 * h) for _, h, _ in shells), strict=True)
        betas, diagonal = [], []
        for (momentum, _, projectors), ds, turn in zip(shells, strengths, rotation, strict=True):
            for strength, beta in zip(ds, turn.T @ (r * np.array(projectors)), strict=True):
                for half in (-0.5, 0.5) if momentum else (0.5,):
                    betas.append((momentum, beta * (1 + 0.2 * half * r * bool(momentum))))
                    diagonal.append(strength * (1 - 0.8 * half * bool(momentum)))
                    j.append(momentum + half)
        dij = np.diag(diagonal)
    l_max = max((momentum for momentum, _ in betas), default=0)
    arrays = (
        f"<PP_MESH>\n{_block('PP_R', r)}{_block('PP_RAB', 0.0125 * r)}</PP_MESH>\n"
        + (_block("PP_NLCC", core_density(r, core)) if core else "")
        + _block("PP_LOCAL", 2 * local)
    )
    waves = "".join(
        f"{label} {momentum} {count:.2f} Wavefunction\n{_rows(chi)}"
        if version == 1
        else _block(f"PP_CHI.{n}", chi, f' label="{label}" l="{momentum}" occupation="{count:.1f}"')
        for n, (label, momentum, count, _, chi) in enumerate(orbitals, 1)
    )
    guess = f"<PP_PSWFC>\n{waves}</PP_PSWFC>\n" + _block(
        "PP_RHOATOM", 4 * valence * r**2 * np.exp(-2 * r)
    )
    info = "<PP_INFO>\n Made for a test & not well-formed: r < rc\n</PP_INFO>\n"
    if version == 1:
        header = [0, symbol, kind, "FT"[bool(core)], f"{functional:<20} Exchange-Correlation"]
        header += [
            valence,
            0.0,
            "0.0 0.0",
            l_max,
            len(r),
            f"{len(orbitals)} {len(betas)}",
            "Wavefunctions",
        ]
        entries = [f"{i + 1} {j + 1} {dij[i, j]:.14e}" for i, j in np.argwhere(np.triu(dij))]
        nonlocal_part = "".join(
            f"<PP_BETA>\n{index} {momentum} Beta L\n{len(r)}\n{_rows(beta)}</PP_BETA>\n"
            for index, (momentum, beta) in enumerate(betas, 1)
        ) + "\n".join(
            ["<PP_DIJ>", f"{len(entries)} Number of nonzero Dij", *entries, "</PP_DIJ>\n"]
        )
        momenta = "".join(f"{beta[0]} {each}\n" for beta, each in zip(betas, j, strict=False))
        momenta = "".join(f"{x[0]} 1 {x[1]} {x[3]} {x[2]}\n" for x in orbitals) + momenta
        return (
            info
            + "\n".join(
                ["<PP_HEADER>", *(f" {line}  comment" for line in header), "</PP_HEADER>\n"]
            )
            + f"{arrays}<PP_NONLOCAL>\n{nonlocal_part}</PP_NONLOCAL>\n{guess}"
            + (f"<PP_ADDINFO>\n{momenta}-7 100 14 0.0125\n</PP_ADDINFO>\n" if spin_orbit else "")
        )
    nonlocal_part = "".join(
        _block(
            f"PP_BETA.{index}",
            beta,
            f' index="{index}" angular_momentum="{momentum}" cutoff_radius_index="{len(r)}"',
        )
        for index, (momentum, beta) in enumerate(betas, 1)
    ) + _block("PP_DIJ", dij.ravel())
    if spin_orbit:
        rows = (
            f'<PP_RELBETA.{i + 1} index="{i + 1}" lll="{betas[i][0]}" jjj="{each}"/>\n'
            for i, each in enumerate(j)
        )
        waves = "".join(
            f'<PP_RELWFC.{n} lchi="{x[1]}" jchi="{x[3]}"/>\n' for n, x in enumerate(orbitals, 1)
        )
        guess += f"<PP_SPIN_ORB>\n{waves}{''.join(rows)}</PP_SPIN_ORB>\n"
    return (
        f'<UPF version="2.0.1">\n{info}<PP_HEADER element="{symbol}" pseudo_type="{kind}"\n'
        f'is_ultrasoft="F" is_paw="F" has_so="{"FT"[spin_orbit]}" functional="{functional}"\n'
        f'core_correction="{"FT"[bool(core)]}" z_valence="{valence}" l_max="{l_max}"\n'
        f'mesh_size="{len(r)}" number_of_wfc="{len(orbitals)}" number_of_proj="{len(betas)}"/>\n'
        f"{arrays}<PP_NONLOCAL>\n{nonlocal_part}</PP_NONLOCAL>\n{guess}</UPF>\n"
    )


def write_upf(path, symbol="Si", **options):
    path.write_text(upf_text(symbol, **options))
    return path


def _block(tag, values, attributes=""):
    return f"<{tag}{attributes}>\n{_rows(values)}</{tag}>\n"


def _rows(values):
    values = np.where(np.abs(values) < 1e-90, 0, values)
    rows = (values[start : start + 4] for start in range(0, len(values), 4))
    return "".join(" ".join(f"{value:.14e}" for value in row) + "\n" for row in rows)
