import json
import shutil

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Rydberg, fs
from input_samples import ESPRESSO, ROOT, SAMPLES, assert_same_atoms, edited
from upf_files import write_upf

from daskisdf import DaskISDF
from daskisdf.errors import InputError
from daskisdf.io.espresso.functionals import our_functional
from daskisdf.io.espresso.symmetry import find_symmetry
from daskisdf.io.job import read_job
from daskisdf.io.structures import read_structure
from daskisdf.io.structures.reading import parse_structure
from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Settings

PWX = json.loads((ROOT / "tests/data/espresso.json").read_text())
SILICON, OXYGEN, METAL = (
    (ESPRESSO / f"{name}.in").read_text() for name in ("si-hse", "o2-triplet", "al-metal")
)
SILICON = edited(SILICON, "0.26 0.24 0.27", "0.25 0.25 0.25")
SALT = SAMPLES["salt.pwi"]


def geometry(system, card):
    return (
        f"&system {system}, A=5, B=6, C=7, cosAB=0.1, cosAC=0.2, cosBC=0.3 /\n"
        f"ATOMIC_SPECIES\nSi 28 Si.gth\nATOMIC_POSITIONS {card}\n"
    )


def adding(text, keywords):
    return edited(text, "&electrons", f"&electrons {keywords}")


@pytest.fixture
def read(tmp_path):
    shutil.copytree(ESPRESSO / "pseudo", tmp_path / "pseudo")

    def job_of(text, command=None, **overrides):
        (tmp_path / "pw.in").write_text(text)
        return read_job(tmp_path / "pw.in", command=command, overrides=overrides)

    return job_of


@pytest.mark.parametrize(
    "name",
    ["al-metal", *(pytest.param(x, marks=pytest.mark.slow) for x in ("si-hse", "o2-triplet"))],
)
def test_unchanged_inputs_give_the_energy_of_pwx(name):
    job = read_job(ESPRESSO / f"{name}.in")
    job.atoms.calc = DaskISDF(**job.settings)
    energy = job.atoms.get_potential_energy(force_consistent=True) / Rydberg
    assert abs(energy - PWX["total_energy_Ry"][name]) / 2 / len(job.atoms) < 2e-5


@pytest.mark.parametrize("ibrav", PWX["cell_A"])
def test_every_lattice_is_that_of_pwx(ibrav):
    atoms = parse_structure(geometry(f"ibrav={ibrav}", "crystal\nSi 0 0 0"))
    assert np.allclose(atoms.cell, PWX["cell_A"][ibrav], atol=2e-5)


@pytest.mark.parametrize("case", PWX["space_groups"], ids=lambda case: case["system"])
def test_space_groups_give_the_atoms_of_pwx(case):
    rows = "".join(f"\nSi {site}" for site in case["sites"])
    atoms = parse_structure(geometry(case["system"], "crystal_sg" + rows))
    assert len(atoms) == len(case["positions_A"])
    offsets = (atoms.positions[:, None] - case["positions_A"]) @ np.linalg.inv(atoms.cell)
    assert np.abs(offsets - offsets.round()).max(axis=2).min(axis=0).max() < 1e-5


LISTED = "CELL_PARAMETERS {}\n-{x} 0 {x}\n0 {x} {x}\n-{x} {x} 0\nK_POINTS"
FREE = edited(SALT, "ibrav = 2", "ibrav = 0")


@pytest.mark.parametrize(
    "text",
    [
        edited(SALT, "A = 5.64", f"celldm = {5.64 / Bohr}, 5*0.0"),
        edited(SALT, "{alat}", ""),
        edited(SALT, "{alat}", "(angstrom)", "Cl -0.5", "Cl -2.82"),
        edited(SALT, "{alat}", "bohr", "Cl -0.5", f"Cl {-2.82 / Bohr}"),
        edited(SALT, "{alat}", "crystal", "-0.5 0.0 0.0", "1/2 -2^(-1) (3-2)*5d-1"),
        edited(FREE, "K_POINTS", LISTED.format("alat", x=0.5)),
        edited(FREE, "K_POINTS", LISTED.format("", x=0.5)),
        edited(FREE, "K_POINTS", LISTED.format(f"(alat= {5.64 / Bohr})", x=0.5), "A = 5.64,", ""),
        edited(SALT, "&system\n ", "&SYSTEM", "/\n&ions", "&end\n&ions", "nat = 2", "nat =\n2"),
        edited(SALT, "Cl ", "Cl_1 ", "Na ", "A ", "\nK_P", "\n# comment\n\nK_P"),
    ],
)
def test_ways_to_write_one_structure(text):
    assert_same_atoms(parse_structure(text), parse_structure(SALT))


def test_alat_is_the_first_vector_when_the_cell_has_a_unit():
    text = edited(FREE, "K_POINTS", LISTED.format("angstrom", x=2.82), "A = 5.64,", "")
    assert parse_structure(text).positions[1] == pytest.approx([-2.82 / 2**0.5, 0, 0])


def test_masses_moments_velocities_and_fixed_atoms():
    atoms = parse_structure(edited(SALT, "(1) = -0.5", " = -0.5, 0.2"))
    assert list(atoms.get_masses()) == [23, 37]
    assert atoms.get_initial_magnetic_moments() == pytest.approx([-0.5, 1.4])
    # pw.x moves this atom by 0.02 bohr in a step of dt = 20, which it prints as 0.9676 fs.
    assert atoms.get_velocities()[1, 0] * fs == pytest.approx(0.02 * Bohr / 0.9676, rel=1e-4)
    assert list(atoms.constraints[0].index) == [0]


@pytest.mark.parametrize(
    ("given", "moments"), [("1", [1, 0]), ("-1, 0.5", [-1, 0.5]), ("0.5, 2", [0.5, 2])]
)
def test_a_starting_magnetization_of_one_makes_all_bohr_magnetons(given, moments):
    atoms = parse_structure(edited(SALT, "(1) = -0.5", f" = {given}"))
    assert list(atoms.get_initial_magnetic_moments()) == moments
    assert ("7.2" in " ".join(atoms.info.get("notes", []))) == ("2" not in given)


def test_a_smaller_starting_magnetization_is_a_share_of_the_files_valence(read):
    text = adding(edited(METAL, "Al ", "Fe "), "nspin=2 starting_magnetization(1)=0.25")
    job = read(text, pseudopotentials="GTH-PBE-q16")
    assert job.atoms.get_initial_magnetic_moments() == pytest.approx([4])
    job = read(text, pseudopotentials="GTH-PBE-q16", moments="Fe=3")
    assert job.atoms.get_initial_magnetic_moments() == pytest.approx([3])


# What pw.x 7.5 makes of each name; the last two need it built with libxc.
@pytest.mark.parametrize(
    ("name", "xc"),
    [
        *(("hf+noc", "HF"), ("HF+NOC+NOGX+NOGC", "HF"), ("hf+pz", None)),
        *(("sla+pw+pbx+pbc", "PBE"), ("pw+sla+pbc+pbx", "PBE"), ("sla+pw+pbe", "PBE")),
        *(("pbx+pbc", None), ("sla+pw+pbx+pbc+vdw1", None), ("sla+pw+pbx+hse+pbc", None)),
        *(("pb0x+pw+pbc", "PBE0"), ("sla-pw-hse-pbc", "HSE06"), ("hse+pbc", None)),
        *(("sla+pz", "LDA"), ("pz+nogx", None), ("sla+pw", None)),
        ("XC-001I-004I-012I-004I-000I-000I", "HSE06"),
        ("XC-001I-004I-003I-004I-001I-000I", None),
        ("XC-001L-004L-003L-004L-000I-000I", None),
        ("XC-000I-000I-101L-130L-000I-000I", "PBE"),
        ("XC-001L-009L-000I-000I-000I-000I", "LDA"),
    ],
)
def test_functionals_spelled_in_parts(name, xc):
    assert our_functional(name) == xc


@pytest.mark.parametrize("name", ["dft-d2", "DFT-D2", "d2", "GRIMME-D2"])
def test_spellings_that_leave_d2_off_in_pwx_do_so_here(read, name):
    job = read(adding(SILICON, f"vdw_corr='{name}'"))
    assert "dispersion" not in job.settings
    assert "applies no dispersion correction" in " ".join(job.notes)


@pytest.mark.parametrize(
    ("name", "matters", "idle"),
    [
        ("scf_must_converge", ".false.", ".true."),
        ("exx_maxstep", "1", "200"),
        ("startingpot", "'file'", "'atomic'"),
        ("starting_charge", "0.5", "0"),
        ("nr2s", "15", "0"),
        ("tbeta_smoothing", "T", "F"),
        ("etot_conv_thr", "1d-8 calculation='relax'", "1d-8"),
    ],
)
def test_what_changes_the_result_of_pwx_is_not_called_harmless(read, name, matters, idle):
    for value, start in (matters, "Not followed"), (idle, "Ignored"):
        (note,) = (note for note in read(adding(METAL, f"{name}={value}")).notes if name in note)
        assert note.startswith(start)


def test_a_very_loose_conv_thr_is_pointed_out(read):
    assert "trust no result" in " ".join(read(edited(METAL, "1.0d-9", "0.1")).notes)
    assert "conv_thr" not in " ".join(read(edited(METAL, "1.0d-9", "1d-4")).notes)


def test_a_restart_says_whose_positions_it_takes(read):
    text = adding(METAL, "restart_mode='restart'")
    assert "saved run" in " ".join(read(text).notes)
    assert "saved run" not in " ".join(read(adding(text, "ion_positions='from_input'")).notes)


def test_the_pseudopotential_settles_an_ambiguous_label():
    assert str(parse_structure(edited(SALT, "Na.upf", "N.pbe.upf")).symbols) == "NCl"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edited(SALT, "nat = 2", "nat = 1"), "nat = 1, but this card has 2"),
        (edited(SALT, "nat = 2", "nat = 3"), "nat = 3, but this card has 2"),
        (edited(SALT, "nat = 2", "nat = 1000000000"), "limit is 200000 atoms"),
        (edited(SALT, "ibrav = 2", "ibrav = 4"), r"celldm\(3\) or C"),
        (edited(SALT, "ibrav = 2", "ibrav = 15"), "no ibrav = 15"),
        (edited(SALT, "A = 5.64", "celldm(1) = 10,66"), "line 6.*decimal comma"),
        (edited(SALT, "A = 5.64", "A = 11.28/2"), "line 6: '/' ends the namelist"),
        (edited(SALT, "A = 5.64", "A = 5.64 bohr"), "line 6: a takes one value"),
        (edited(SALT, "A = 5.64", "A = 5.64, celldm(1) = 9"), "given twice"),
        (edited(SALT, "K_POINTS", LISTED.format("bohr", x=5)), "given twice"),
        (edited(SALT, "/\nATOMIC_S", "ATOMIC_S"), "does not end with '/'"),
        (edited(SALT, "ntyp = 2\n", "ntyp = 2 /\n"), "line 7: this keyword stands after"),
        (edited(SALT, "K_POINTS", "KPOINTS"), "did you mean K_POINTS"),
        ("BEGIN\nBEGIN_ENGINE_INPUT\n" + SALT, "input of neb.x"),
        (edited(SALT, "{alat}", "nm"), "the unit must be"),
        (edited(SALT, "Cl -0.5", "Br -0.5"), "line 17: the label 'Br'"),
        (edited(SALT, "Cl -0.5", "Cl 9^9^9^9^9"), "line 17"),
        (edited(SALT, "Cl -0.5", "Cl exit()"), "line 17"),
        (geometry("space_group=227", "crystal_sg\nSi 4a"), "positions of space group 227:1 are 8a"),
        (geometry("space_group=14", "crystal_sg\nSi 2b"), "unique axis c"),
        (geometry("space_group=227", "crystal\nSi 0 0 0"), "needs ATOMIC_POSITIONS crystal_sg"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_structures(text, message):
    with pytest.raises(InputError, match=message):
        parse_structure(text)


def test_the_defaults_are_those_of_pwx(read, tmp_path):
    job = read(SILICON)
    assert (job.command, job.format, job.parameters) == ("scf", "pw.x", {})
    assert Settings.parse(job.settings) == Settings(
        xc="HSE06",
        omega=0.106,
        ecut="6 Ha",
        exchange_cutoff="full",
        exchange_divergence="extrapolated",
        kpts=(2, 2, 2),
        grid=(16, 16, 16),  # the cutoff needs 15, but pw.x makes room for diamond's glides
        tolerance="2.5e-10 Ha",
        pseudopotentials={"Si": str(tmp_path / "pseudo/Si.gth")},
    )


@pytest.mark.parametrize(
    ("text", "overrides", "expected"),
    [
        (METAL, {}, {"xc": "PBE", "bands": 6, "smearing": "marzari-vanderbilt", "grid": None}),
        (METAL, {"charge": -57}, {"bands": 36, "smearing_width": 0.025}),
        (METAL, {"smearing": "none"}, {"bands": None, "smearing_width": None}),
        (METAL, {"pseudopotentials": "gth-pade"}, {"xc": "LDA"}),
        (OXYGEN, {}, {"xc": "PBE0", "omega": None, "magnetization": 2, "kpts": (1, 1, 1)}),
        (adding(OXYGEN, "occupations='smearing' degauss=.1"), {}, {"bands": 11}),
        (
            adding(SILICON, "ecutfock=20 ecutrho=60"),
            {},
            {"exchange_cutoff": 10, "density_cutoff": 30},
        ),
        (adding(SILICON, "ecutrho=60"), {"ecut": "20 Ha"}, {"ecut": 20, "density_cutoff": None}),
        (adding(SILICON, "exx_fraction=.3"), {}, {"exact_fraction": 0.3}),
        (
            adding(SILICON, "exx_fraction=.3"),
            {"xc": "pbe"},
            {"exact_fraction": None, "omega": None},
        ),
        (adding(SILICON, "screening_parameter=.2 nbnd=9"), {}, {"omega": 0.2, "bands": 9}),
        (
            adding(SILICON, "x_gamma_extrapolation=F"),
            {},
            {"exchange_divergence": "gygi-baldereschi"},
        ),
        (adding(SILICON, "vdw_corr='DFT-D'"), {}, {"dispersion": "D2", "dispersion_scale": 0.75}),
        (adding(SILICON, "tot_charge=2 nosym=.true."), {}, {"charge": 2, "grid": None}),
        (adding(SILICON, "nr1=20 nr2=24 nr3=25"), {}, {"grid": (20, 24, 25)}),
        (edited(SILICON, "0.25 0.25 0.25", "0.26 0.24 0.21"), {}, {"grid": None}),
        (edited(METAL, "automatic\n4 4 4 0 0 0", "\n1\n0 0 0 1"), {}, {"kpts": (1, 1, 1)}),
        (edited(METAL, "automatic", "tpiba"), {"kpts": "3 3 3"}, {"kpts": (3, 3, 3)}),
        (adding(SILICON, "nosym_evc=.true."), {}, {"grid": (16, 16, 16), "symmetry": False}),
        (adding(SILICON, "vdw_corr='Grimme-D2'"), {}, {"dispersion": "D2"}),
        (adding(SILICON, "vdw_corr='dft-d2' london=T"), {}, {"dispersion": "D2"}),
        (adding(METAL, "input_dft='hse'"), {"smearing": "mp"}, {"smearing": "methfessel-paxton"}),
        (edited(METAL, "1.0d-9", "1.0d+4"), {}, {"tolerance": 1}),
        (edited(METAL, "1.0d-9", "1.0d-4", "'scf'", "'relax'"), {}, {"tolerance": 5e-7}),
        (edited(METAL, "1.0d-9", "1.0d-7", "'scf'", "'relax'"), {}, {"tolerance": 5e-9}),
        (edited(METAL, "'scf'", "'relax'"), {}, {"tolerance": 5e-10}),
        (edited(METAL, "0.7", "0.1 mixing_mode='TF'"), {}, {"mixing": "auto", "mixing_beta": 0.9}),
    ],
    ids=range(27),
)
def test_keywords_and_overrides(read, text, overrides, expected):
    settings = Settings.parse(read(text, **overrides).settings)
    assert {name: getattr(settings, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("command", "keywords", "expected"),
    [
        ("relax", "", {"steps": 50, "fmax": 5e-4, "optimizer": "bfgs"}),
        ("md", "tempw=900", {"steps": 50, "timestep": 40, "ensemble": "nve", "temperature": None}),
        ("md", "nstep=7 ion_temperature='initial'", {"steps": 7, "temperature": 300}),
        (
            "md",
            "dt=10 ion_temperature='svr' tempw=500 nraise=30",
            {"timestep": 20, "thermostat": "csvr", "temperature": 500, "thermostat_time": 600},
        ),
    ],
)
def test_relaxation_and_dynamics(read, command, keywords, expected):
    job = read(adding(edited(METAL, "'scf'", f"'{command}'"), keywords))
    parameters = PARAMETERS[job.command].parse(job.parameters)
    assert {name: getattr(parameters, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("made_for", "xc"),
    [("SLA PZ NOGX NOGC", "LDA"), ("PBE0", "PBE0"), ("SLA PW NOGX NOGC", None), ("SLA VWN", None)],
)
def test_without_input_dft_the_functional_is_exactly_the_files(read, tmp_path, made_for, xc):
    write_upf(tmp_path / "pseudo/Al.upf", "Al", functional=made_for)
    text = edited(METAL, "Al.gth", "Al.upf")
    if xc is None:
        with pytest.raises(InputError, match=f"Al.upf: {made_for}.*Set input_dft"):
            read(text)
    else:
        settings = read(text).settings
        assert (settings["xc"], "exchange_divergence" in settings) == (xc, xc == "PBE0")


@pytest.mark.parametrize(
    ("defect", "rotations"), [("none", 24), ("vacancy", 24), ("dopant", 24), ("displacement", 6)]
)
def test_the_symmetry_of_a_supercell_with_a_defect(defect, rotations):
    atoms = bulk("Si", cubic=True) * 3
    if defect == "vacancy":
        del atoms[0]
    elif defect == "dopant":
        atoms.symbols[0] = "P"
    elif defect == "displacement":
        atoms.positions[0] += 0.01
    symmetry = find_symmetry(atoms[::-1])
    assert (len(symmetry.rotations), symmetry.grid_factors.max()) == (rotations, 1)


def test_the_artefact_of_pwx_in_symmetric_hse_is_announced(read):
    def is_announced(text):
        return "density is flat" in " ".join(read(text).notes)

    assert is_announced(SILICON)
    assert not is_announced(adding(SILICON, "input_dft='pbe0'"))
    assert not is_announced(edited(SILICON, "0.00 0.00 0.00", "0.01 0.02 0.03"))


def test_another_command_takes_the_settings_of_any_calculation(read):
    job = read(edited(METAL, "'scf'", "'vc-relax'"), "scf")
    assert (job.command, job.settings) == ("scf", read(METAL).settings)


def test_the_user_is_told_what_is_ignored(read):
    text = adding(METAL, "outdir='/tmp' lda_plus_u=.false.")
    notes = " ".join(read(text).notes)
    assert "outdir, lda_plus_u, mixing_beta." in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (adding(SILICON, keyword), f"line 13: {keyword.split('=')[0]} = .* is not supported")
            for keyword in (
                "lda_plus_u=.true.",
                "hubbard_u=4",
                "noncolin=T",
                "nspin=4",
                "assume_isolated='esm'",
                "tefield=.true.",
                "vdw_corr='ts-vdw'",
                "occupations='tetrahedra'",
                "input_dft='scan'",
                "exxdiv_treatment='vcut'",
                "calculation='vc-md'",
                "ecutrho=20",
                "ion_positions='from_file'",
                "sci_cb=0.5",
            )
        ),
        (adding(SILICON, "input_dft='hf' screening_parameter=.2"), "screening_parameter = .2"),
        (adding(SILICON, "ecutwcf=30"), "did you mean ecutwfc"),
        (adding(SILICON, "calculation='md' ion_temperature='andersen'"), "ion_temperature"),
        (adding(SILICON, "calculation='md' restart_mode='restart'"), "restart_mode"),
        (adding(SILICON, "nspin=2"), "needs tot_magnetization"),
        (adding(SILICON, "tot_magnetization=2"), "needs nspin = 2"),
        (SILICON + "HUBBARD ortho-atomic\nU Si-3p 1\n", "the card HUBBARD"),
        (edited(SILICON, "automatic", "crystal"), "a list starts with the number"),
        (edited(SILICON, "Si.gth", "Si.upf"), "'Si.upf' is not in"),
        (edited(SILICON, "Si.gth", "Si.upf", "nqx1 = 2", "nqx1 = 1.5"), "nqx1"),
    ],
    ids=lambda value: value[:30],
)
def test_a_refused_run_still_has_its_structure(read, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
    assert str(read_structure(tmp_path / "pw.in").symbols) == "Si2"
