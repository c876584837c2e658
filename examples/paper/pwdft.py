"""Si8 beside the results of PWDFT, the program of the paper's authors."""

from functools import partial

import numpy as np
from ase import Atoms, units
from matplotlib.figure import Figure
from pyscf.dft import libxc
from structures import silicon
from study import METHODS, Data, Study, run, show

from daskisdf import DaskISDF

SIZES = {"small": 2, "paper": 20}  # seeds of each fit
LATTICE = 10.2625 * units.Bohr
OMEGA = 0.106
# From the example outputs of PWDFT in github.com/yizeyi18/ScalES (commits 795c264 and c5a7c73).
# Energies in Ha, the gap in eV, the force on the displaced atom in Ha/bohr.
PUBLISHED = {
    "PBE, 10 Ha": {"energy": -31.150019, "gap": 0.2764, "force": -0.026139},
    "HSE06, 10 Ha": {"energy": -31.220599, "exchange": -1.761163, "force": -0.032386},
    "HSE06, 20 Ha": {
        "energy": -31.231415,
        "exchange": -1.770425,
        "gap": 1.4115,
        "force": -0.032101,
    },
}
# The errors of its fits, in Ha and Ha/bohr. The second is the mean of two runs.
PUBLISHED_FITS = {
    "SSM": {"energy_error": 2.67e-3, "force_error": 4.7e-4},
    "QRCP": {"energy_error": 1.22e-3, "force_error": 1.4e-4},
}
_HYBRID = {"omega": OMEGA, "exchange": "exact"}
SETTINGS = {
    "PBE, 10 Ha": {
        "xc": "PBE",
        "ecut": "10 Ha",
        "bands": 24,
        "smearing": "fermi-dirac",
        "smearing_width": 300 * units.kB,
    },
    "HSE06, 10 Ha": _HYBRID | {"ecut": "10 Ha", "exchange_cutoff": "10 Ha"},
    "HSE06, 20 Ha": _HYBRID | {"ecut": "20 Ha", "exchange_cutoff": "20 Ha", "bands": 32},
}
# Each fit with the run that it is compared with, and the rank that gives PWDFT's number of points.
# With empty bands our fit also covers four spare ones.
FITS = {"SSM": ("HSE06, 10 Ha", 96 / 16), "QRCP": ("HSE06, 20 Ha", 192 / np.sqrt(16 * (32 + 4)))}


def displaced_silicon() -> Atoms:
    atoms = silicon(1, 1, 1, lattice=LATTICE)
    atoms.positions[0, 0] += 0.03 * LATTICE
    return atoms


def measure(study: Study, seeds: int) -> Data:
    common = {
        "pseudopotentials": {"Si": str(study.options.pseudopotential)},
        "tolerance": "1e-9 Ha",
    }

    def point(name: str, settings: Data) -> Data:
        compute = partial(calculate, displaced_silicon(), common | settings)
        return study.once(f"pwdft/{name}", common | settings, compute)

    exact = {name: point(name, settings) for name, settings in SETTINGS.items()}
    for name, row in exact.items():
        show(name, {"daskisdf": row, "PWDFT": PUBLISHED[name]})
    fits = {}
    for method, (name, rank) in FITS.items():
        settings, reference = SETTINGS[name] | METHODS[method] | {"rank": rank}, exact[name]
        rows = [point(f"{method}-{seed}", settings | {"seed": seed}) for seed in range(seeds)]
        fits[method] = {
            "points": [row["points"] for row in rows],
            "energy_error": [row["energy"] - reference["energy"] for row in rows],
            "force_error": [abs(np.subtract(r["forces"], reference["forces"])).max() for r in rows],
        }
        means = {key: np.mean(values) for key, values in fits[method].items()}
        show(f"{method} against {name}", {"daskisdf": means, "PWDFT": PUBLISHED_FITS[method]})
    return {"exact": exact, "fits": fits}


def calculate(atoms: Atoms, settings: Data) -> Data:
    atoms.calc = calculator = DaskISDF(**settings)
    forces, levels = atoms.get_forces() * units.Bohr / units.Hartree, calculator.get_eigenvalues()
    energy, exchange = calculator.results["free_energy"], calculator.results["exchange"]
    row = {"energy": energy / units.Hartree, "force": forces[0, 0], "forces": forces}
    if len(levels) > 16:
        row["gap"] = levels[16] - levels[15]
    if exchange:
        row["exchange"] = calculator.results["energy_terms"]["exact_exchange"] / units.Hartree
        row["energy_with_libxc_428"] = row["energy"] + _to_libxc_428(
            calculator.get_pseudo_density()
        )
        row["points"] = exchange["points"]
    return row


def _to_libxc_428(density: np.ndarray) -> float:
    """To first order, what PWDFT's semilocal part adds: libxc's own HSE06, with omega = 0.11."""
    density, edge = density * units.Bohr**3, LATTICE / units.Bohr
    waves = np.meshgrid(*(np.fft.fftfreq(n, edge / n) for n in density.shape), indexing="ij")
    gradient = [np.fft.ifftn(2j * np.pi * k * np.fft.fftn(density)).real for k in waves]
    rho = np.reshape([density, *gradient], (4, -1))
    theirs = libxc.eval_xc("428", rho, deriv=0)[0]
    ours = libxc.eval_xc("101-0.25*524,130", rho, deriv=0, omega=OMEGA)[0]
    return float(np.mean(rho[0] * (theirs - ours)) * edge**3)


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(7, 3)
    titles = {"energy_error": "Error of the energy, Ha", "force_error": "Of a force, Ha/bohr"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for method, errors in data["fits"].items():
            ours = axes.plot([method] * len(errors[key]), errors[key], "o", color="C0")
            theirs = axes.plot([method], PUBLISHED_FITS[method][key], "x", color="black")
        axes.set(title=title, ylim=(0, None), xmargin=0.5)
    axes.legend([*ours, *theirs], ["daskisdf, each seed", "PWDFT"], frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw, ["pseudopotential"])
