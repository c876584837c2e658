"""Our functionals and pseudopotentials, applied to the density and orbitals of a run of pw.x."""

import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.io import FortranFile
from upf_files import upf_text

from daskisdf.functionals import evaluate, functional_for
from daskisdf.pseudo import PseudoSource, parse
from daskisdf.pseudo.harmonics import real_harmonics
from daskisdf.settings import Settings

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")]

PUBLIC = Path(__file__).parents[3] / "shared" / "public" / "pseudo"
XC_LIMIT = 1.5e-6  # Ha, for two atoms
PWX_NAMES = {"LDA": "'pz'", "PBE": "'pbe'", "HSE06": "'hse', screening_parameter=0.11"}
# Not a physical potential. It stops at d, since pw.x 6.7 scales GTH f projectors wrongly.
GTH_TO_D = """made up
14 4 0
10 11 2 0 2001 0
0.44 2 -6.3 0.2
3
0.44 3 9.0 -2.7 0.3
3.5 -0.2
0.4
0.5 2 2.4 0.3
0.5
0 0
0
0.6 1 -0.8
0
"""


class Dimer:
    """Two atoms in a cubic box, at the Gamma point, with complex orbitals."""

    def __init__(self, folder, symbol, text, xc, *, bond, box, ecut, extra="nbnd=8"):
        name = "atom.upf" if "<PP_" in text else "atom.gth"
        (folder / name).write_text(text)
        self.pseudo = parse(symbol, PseudoSource(name, text))
        self.parts = functional_for(Settings.parse({"xc": xc, "ecut": "5 Ha"})).parts
        self.box, self.save = box, folder / "pwscf.save"
        self.positions = np.array([[0, 0, 0], [0.48, 0.6, 0.64]]) * bond
        atoms = "".join(f"{symbol} {x} {y} {z}\n" for x, y, z in self.positions)
        (folder / "in").write_text(
            f"&control\npseudo_dir='.', outdir='.'\n/\n&system\nibrav=1, celldm(1)={box}, nat=2\n"
            f"ntyp=1, ecutwfc={2 * ecut}, nosym=.true., input_dft={PWX_NAMES[xc]}\n{extra}\n/\n"
            "&electrons\nconv_thr=1e-11, diago_full_acc=.true.\n/\n"
            f"ATOMIC_SPECIES\n{symbol} 1 {name}\nATOMIC_POSITIONS bohr\n{atoms}"
            "K_POINTS automatic\n1 1 1 0 0 0\n"
        )
        one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(
            ["pw.x", "-in", "in"], cwd=folder, env=one_core, capture_output=True, check=True
        )
        self.output = ElementTree.parse(folder / "pwscf.xml").find("output")
        self.grid = tuple(map(int, self.output.find(".//fft_grid").attrib.values()))
        with FortranFile(self.save / "charge-density.dat") as file:
            spins, _ = file.read_ints()[2], file.read_reals()
            self.miller = file.read_ints().reshape(-1, 3)
            total_and_spin = np.array([file.read_record(complex) for _ in range(spins)])
        self.density_sg = np.array([[1, 1], [1, -1]])[:spins, :spins] @ total_and_spin / spins
        self.g = 2 * np.pi / box * self.miller
        self.q = np.linalg.norm(self.g, axis=1)
        self.structure_factor = np.exp(-1j * self.g @ self.positions.T).sum(axis=1) / box**3

    def numbers(self, tag):
        return np.array(self.output.find(f".//{tag}").text.split(), dtype=float)

    def on_grid(self, coefficients, miller):
        box = np.zeros((*coefficients.shape[:-1], *self.grid), complex)
        box[..., *miller.T] = coefficients
        return np.fft.ifftn(box, axes=(-3, -2, -1), norm="forward").reshape(*box.shape[:-3], -1)

    def exchange_correlation(self):
        """The energy, and the potential of each spin."""
        spins = len(self.density_sg)
        density_sg = (
            self.density_sg + self.structure_factor * self.pseudo.core_density(self.q) / spins
        )
        gradient = self.on_grid(1j * self.g.T * density_sg[:, None], self.miller).real
        pairs = [(0, 0), (0, 1), (1, 1)][: 2 * spins - 1]
        sigma = np.array([(gradient[i] * gradient[j]).sum(axis=0) for i, j in pairs])
        density = self.on_grid(density_sg, self.miller).real
        energy, vrho, vsigma = evaluate(self.parts, density, sigma, tabulated=True)
        flux = 2 * vsigma[::2, None] * gradient + (vsigma[1] * gradient[::-1] if spins == 2 else 0)
        flux = np.fft.fftn(flux.reshape(spins, 3, *self.grid), axes=(2, 3, 4), norm="forward")
        divergence = (1j * self.g.T * flux[..., *self.miller.T]).sum(axis=1)
        return energy.mean() * self.box**3, vrho - self.on_grid(divergence, self.miller).real

    def eigenvalues(self):
        """The expectation value of our semilocal Hamiltonian in each orbital."""
        hartree = 4 * np.pi * self.density_sg.sum(axis=0) / np.where(self.q, self.q, np.inf) ** 2
        local = hartree + self.structure_factor * self.pseudo.local(self.q)
        potentials = self.on_grid(local, self.miller).real + self.exchange_correlation()[1]
        eigenvalues = []
        for path, potential in zip(
            sorted(self.save.glob("wfc*.dat"))[::-1], potentials, strict=True
        ):
            with FortranFile(path) as file:
                _, bands, _ = file.read_record("u1"), file.read_ints()[3], file.read_reals()
                miller = file.read_ints().reshape(-1, 3)
                psi = np.array([file.read_record(complex) for _ in range(bands)])
            g = 2 * np.pi / self.box * miller
            q = np.linalg.norm(g, axis=1)
            level = abs(psi) ** 2 @ q**2 / 2
            level += (abs(self.on_grid(psi, miller)) ** 2 * potential).mean(axis=1)
            for shell in self.pseudo.projectors:
                projectors = real_harmonics(shell.l, g)[:, None] * shell.radial(q) / self.box**1.5
                for position in self.positions:
                    overlap = projectors @ (psi * np.exp(1j * g @ position)).T
                    level += (overlap.conj() * (shell.coupling @ overlap)).sum(axis=(0, 1)).real
            eigenvalues.extend(level)
        return np.array(eigenvalues)


@pytest.mark.parametrize(
    ("file", "xc"),
    [
        (upf_text(version=1, core=0.5), "PBE"),
        (upf_text(version=2, core=0.5), "LDA"),
        (GTH_TO_D, "PBE"),
        (upf_text("La"), "PBE"),
        (PUBLIC / "Si.pz-vbc.UPF", "LDA"),
        (PUBLIC / "Si_ONCV_PBE-1.2.upf", "PBE"),
        (PUBLIC / "Si_NCSR_ONCVPSP_v0.5_dojo.upf", "PBE"),
    ],
    ids=["upf1", "upf2", "gth", "f-shell", "vbc", "sg15", "dojo"],
)
def test_eigenvalues_of_a_solid(tmp_path, file, xc):
    if isinstance(file, Path) and not file.exists():
        pytest.skip("needs third-party pseudopotentials")
    text = file.read_text() if isinstance(file, Path) else file
    symbol = "La" if 'element="La"' in text else "Si"
    smeared = "nbnd=18, occupations='smearing', degauss=0.05"
    run = Dimer(tmp_path, symbol, text, xc, bond=5, box=7, ecut=10, extra=smeared)
    assert run.eigenvalues() == pytest.approx(run.numbers("eigenvalues"), abs=2e-6)
    assert run.exchange_correlation()[0] == pytest.approx(run.numbers("etxc")[0], abs=XC_LIMIT)


@pytest.mark.parametrize("xc", ["PBE", "HSE06"])
@pytest.mark.parametrize(
    ("symbol", "bond", "spin"), [("N", 2.1, ""), ("O", 2.3, ", nspin=2, tot_magnetization=2")]
)
def test_a_molecule_in_vacuum(tmp_path, symbol, bond, spin, xc):
    run = Dimer(
        tmp_path, symbol, upf_text(symbol), xc, bond=bond, box=12, ecut=15, extra="nbnd=8" + spin
    )
    assert run.exchange_correlation()[0] == pytest.approx(run.numbers("etxc")[0], abs=XC_LIMIT)
    if xc == "PBE":
        assert run.eigenvalues() == pytest.approx(run.numbers("eigenvalues"), abs=3e-5)
