"""The HSE06 energy, forces and gap of silicon, then three steps of ASE's optimiser."""

from pathlib import Path

from ase.optimize import BFGS

from daskisdf import DaskISDF, read_structure

atoms = read_structure(Path(__file__).with_name("si8.xyz"))
atoms.calc = DaskISDF(xc="HSE06", ecut="6 Ha", bands=18)

print(f"energy {atoms.get_potential_energy():.4f} eV")
print(f"largest force component {abs(atoms.get_forces()).max():.3f} eV/A")
eigenvalues = atoms.calc.get_eigenvalues()
print(f"gap at Gamma {eigenvalues[16] - eigenvalues[15]:.3f} eV")

# Each step starts from the orbitals of the one before.
BFGS(atoms).run(fmax=0.02, steps=3)
