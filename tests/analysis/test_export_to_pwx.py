"""An exported input is the same calculation, for daskisdf and for pw.x."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.constraints import FixAtoms, FixCartesian
from upf_files import write_upf

from daskisdf import jobs, open_run
from daskisdf.analysis import export
from daskisdf.io.espresso.mesh import symmetry_keywords
from daskisdf.io.job import read_job
from daskisdf.jobs.parameters import PARAMETERS, MdParameters, ScfParameters
from daskisdf.settings import Settings

needs_pwx = pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")
WITH_CORE = "Al GTH-NLCC-PBE-q3\n2 1\n0.35 2 -1.2 -2.1\nNLCC 1\n0.49 1 26.66\n1\n0.47 1 2.7\n"


def dimer(symbols, length=0.9, **options):
    positions = [[0.3, 0.2, 0.1], np.add([0.3, 0.2, 0.1], length * np.array([0.48, 0.6, 0.64]))]
    return Atoms(symbols, positions, cell=[3.6, 3.8, 4], pbc=True, **options)


FULL = {"exchange_cutoff": "full"}
SMEARED = {"smearing": "mv", "smearing_width": "0.03 Ha", "bands": 12}
CRYSTAL = {"kpts": (2, 2, 2), "kpts_shift": (1, 1, 1)}
CASES = {
    "cation": (dimer("H2", masses=[1.008, 2.014]), {"xc": "HF", "charge": 1, "magnetization": 1}),
    "antiferromagnet": (dimer("H2", 2, magmoms=[0.6, -0.6]), {"xc": "PBE"}),
    "radical": (dimer("SH", 1.4, magmoms=[1, 0]), {"xc": "PBE0", "dispersion": "D2"}),
    "hartree-fock": (dimer("H2"), {"xc": "HF", "exchange_divergence": "none", "grid": [20] * 3}),
    "metal": (
        bulk("Al"),
        {"xc": "LDA", "kpts": (2, 2, 1), "kpts_shift": (1, 0, 1), "symmetry": False, **SMEARED},
    ),
    "hybrid-mesh": (dimer("H2"), {"kpts": (2, 1, 1), "exact_fraction": 0.4, "omega": 0.2, **FULL}),
    "q-mesh": (bulk("Si"), {"xc": "PBE0", "ecut": "3 Ha", **CRYSTAL, "qpts": (1, 1, 1), **FULL}),
    "negative-occupations": (
        dimer("Si2", 2.2),
        {"xc": "PBE0", **SMEARED, "smearing": "mp", "ecut": "4 Ha", "bands": 8, **FULL},
    ),
    "f-projectors": (dimer("La2", 2.6), {"xc": "PBE", **SMEARED, "bands": 18}),
    "upf": (dimer("Si2", 2.2), {"xc": "PBE", "density_cutoff": "30 Ha", **SMEARED}),
    "gth-core": (dimer("Al2", 2.4), {"xc": "PBE", "density_cutoff": "60 Ha", **SMEARED}),
}


def energy_of(folder, name, atoms, settings):
    store = folder / f"{name}.zarr"
    jobs.run_scf(atoms, Settings.parse(settings), ScfParameters(store=str(store)))
    return float(open_run(store).potential_energy[0]) / units.Hartree


def exported(folder, case):
    atoms, settings = CASES[case]
    if case == "upf":
        settings = settings | {"pseudopotentials": str(write_upf(folder / "own.upf", core=0.5))}
    elif case == "gth-core":
        (folder / "own.gth").write_text(WITH_CORE)
        settings = settings | {"pseudopotentials": str(folder / "own.gth")}
    energy = energy_of(folder, "first", atoms, {"ecut": "6 Ha", **settings})
    export(folder / "first.zarr", folder / "pw.pwi")
    return energy


def pwx(folder):
    options = {"env": os.environ | {"OMP_NUM_THREADS": "1"}, "capture_output": True, "text": True}
    return subprocess.run(["pw.x", "-in", "pw.pwi"], cwd=folder, check=True, **options).stdout


@pytest.mark.parametrize(
    "case", [x if x == "cation" else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_we_read_back_the_same_calculation(tmp_path, case):
    energy = exported(tmp_path, case)
    job, atoms = read_job(tmp_path / "pw.pwi"), CASES[case][0]
    assert job.atoms.get_masses() == pytest.approx(atoms.get_masses())
    moments = job.atoms.get_initial_magnetic_moments()
    assert moments == pytest.approx(atoms.get_initial_magnetic_moments())
    assert energy_of(tmp_path, "again", job.atoms, job.settings) == pytest.approx(energy, abs=1e-7)


@needs_pwx
@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_pwx_gives_the_same_energy(tmp_path, case):
    energy = exported(tmp_path, case)
    theirs = float(re.findall(r"!+ +total energy += +(\S+)", pwx(tmp_path))[-1]) / 2
    assert theirs == pytest.approx(energy, abs=1e-6)


@pytest.mark.parametrize(
    ("atoms", "settings", "keywords", "note"),
    [
        (bulk("Al"), CRYSTAL, {}, False),
        (bulk("Al"), CRYSTAL | {"symmetry": False}, {"nosym"}, False),
        (bulk("Si"), CRYSTAL | {"grid": (15, 15, 15)}, {"force_symmorphic"}, False),
        (bulk("Al"), {"kpts": (2, 2, 2), "qpts": (2, 1, 1)}, {"nosym"}, False),
        (bulk("Al", "sc", a=3), CRYSTAL, {"nosym"}, False),
        (dimer("H2"), {"kpts": (2, 1, 1), "kpts_shift": (1, 0, 0)}, {"nosym", "noinv"}, False),
        (bulk("Al"), {"kpts": (2, 2, 1), "kpts_shift": (1, 0, 0)}, {}, True),
    ],
)
def test_symmetry_is_left_on_where_pwx_then_samples_alike(atoms, settings, keywords, note):
    notes = []
    found = symmetry_keywords(atoms, Settings(ecut="5 Ha", **settings), False, notes)
    assert ({name for name, value in found.items() if value}, bool(notes)) == (set(keywords), note)


def dynamics(store, steps, **parameters):
    atoms = dimer("H2", masses=[3.016, 2.014]) + Atoms("He", [[2, 2.5, 2.8]])
    atoms.set_constraint([FixAtoms([2]), FixCartesian([1], [0, 1, 0])])
    given = MdParameters(store=str(store), steps=steps, timestep=0.4, temperature=900, **parameters)
    return jobs.run_md(atoms, Settings(xc="PBE", ecut="4 Ha"), given).atoms, given.explicit()


def test_dynamics_goes_on_with_its_velocities_constraints_and_thermostat(tmp_path):
    nvt = {"ensemble": "nvt", "thermostat": "csvr", "thermostat_time": 20}
    atoms, given = dynamics(tmp_path / "run.zarr", 1, **nvt)
    export(tmp_path / "run.zarr", tmp_path / "pw.pwi")
    job = read_job(tmp_path / "pw.pwi")
    assert job.atoms.positions == pytest.approx(atoms.positions)
    assert job.atoms.get_momenta() == pytest.approx(atoms.get_momenta())
    assert repr(job.atoms.constraints) == repr(atoms.constraints)
    found = PARAMETERS[job.command].parse(job.parameters)
    for name in ("timestep", "temperature", "thermostat", "thermostat_time", "steps"):
        assert getattr(found, name) == pytest.approx(getattr(given, name))


@needs_pwx
@pytest.mark.slow
def test_pwx_takes_the_same_next_step(tmp_path):
    dynamics(tmp_path / "run.zarr", 2)
    export(tmp_path / "run.zarr", tmp_path / "pw.pwi", frame=1)
    rows = pwx(tmp_path).split("ATOMIC_POSITIONS")[1].splitlines()[1:4]
    theirs = np.array([row.split()[1:4] for row in rows], dtype=float)
    ours = open_run(tmp_path / "run.zarr").positions.values
    assert theirs == pytest.approx(ours[2], abs=1e-5)
