import json
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixCartesian, FixScaled
from ase.units import fs
from input_samples import ROOT, SAMPLES, assert_same_atoms, edited

from daskisdf.errors import InputError
from daskisdf.io.structures import min_distance, read_structure
from daskisdf.io.structures.reading import parse_structure

WILD = ROOT.parent / "shared/public/wild"
EXPECTED = json.loads((WILD / "expected.json").read_text()) if WILD.is_dir() else {}
POSCAR, XYZ, XSF = SAMPLES["salt.vasp"], SAMPLES["salt.extxyz"], SAMPLES["salt.xsf"]
CIF, PDB = SAMPLES["rutile.cif"], SAMPLES["thiol.pdb"]
VASP4 = edited(POSCAR, "Na Cl\n", "")
WATER = "3\nwater\nO 0 0 0\nH 0.8 0.6 0\nH -0.8 0.6 0\n"
DIAMOND = """data_si
_cell_length_a 5.43
_cell_length_b 5.43
_cell_length_c 5.43
_space_group_name_H-M_alt 'F d -3 m'
loop_ _atom_site_label _atom_site_fract_x _atom_site_fract_y _atom_site_fract_z
Si 0 0 0
"""


def summary(atoms):
    return atoms.get_chemical_formula(), atoms.get_volume(), min_distance(atoms)


@pytest.mark.parametrize("name", EXPECTED)
def test_other_peoples_files(name):
    case = EXPECTED[name]
    if "refuse" in case:
        with pytest.raises(InputError, match=case["refuse"]):
            read_structure(WILD / name)
    else:
        expected = case["formula"], case["volume_A3"], case["min_distance_A"]
        assert summary(read_structure(WILD / name)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_content_tells_the_format(name, tmp_path):
    expected = {
        "salt": ("ClNa", 5.64**3 / 4, 2.82),
        "rutile": ("O4Ti2", 4.6**2 * 2.96, np.hypot(0.195 * 4.6 * 2**0.5, 1.48)),
        "magnesium": ("Mg2", 3.2**2 * 5.2 * 0.75**0.5, np.hypot(3.2 / 3**0.5, 2.6)),
        "thiol": ("CHCaS", 1320, 1.34),
    }[name.split(".")[0]]
    (tmp_path / "POSCAR.xyz").write_text(SAMPLES[name])
    assert summary(read_structure(tmp_path / "POSCAR.xyz")) == pytest.approx(expected)


@pytest.mark.parametrize(
    "format", ["vasp", "vasp-xdatcar", "extxyz", "cif", "xsf", "proteindatabank", "espresso-in"]
)
def test_what_ase_writes(format, tmp_path):
    atoms = bulk("ZnO", "wurtzite", a=3.25, c=5.2)
    atoms.rattle(0.05, seed=1)
    extra = {"pseudopotentials": {"Zn": "Zn.upf", "O": "O.upf"}} if "espresso" in format else {}
    ase.io.write(tmp_path / "file", atoms, format=format, **extra)
    found = read_structure(tmp_path / "file")
    assert found.get_chemical_symbols() == atoms.get_chemical_symbols()
    assert np.allclose(found.get_all_distances(True), atoms.get_all_distances(True), atol=2e-3)


def test_extended_xyz_keeps_all_that_ase_writes(tmp_path):
    atoms = bulk("NaCl", "rocksalt", a=5.5)
    atoms.set_masses([23, 37])
    atoms.set_momenta([[0, 0, 0.5], [1, 2, 3]])
    atoms.set_initial_magnetic_moments([1, -1])
    atoms.set_constraint(FixCartesian([0], (True, True, False)))
    atoms.info |= {"comment": 'not Lattice="1 0 0 0 1 0 0 0 1"', "table": {"pbc": [1, 2]}}
    ase.io.write(tmp_path / "a.xyz", atoms)
    assert_same_atoms(read_structure(tmp_path / "a.xyz"), atoms)


@pytest.mark.parametrize("text", [POSCAR, XYZ])
def test_velocities_and_fixed_atoms_are_kept(text):
    atoms = parse_structure(text)
    assert atoms.get_velocities()[1] * fs == pytest.approx([0.01, -0.02, 0.03])
    assert [list(each.index) for each in atoms.constraints] == [[0]]


def test_the_grid_of_a_chgcar_is_not_taken_for_velocities():
    text = edited(
        POSCAR, "0.0 0.0 0.0\n0.01 -0.02 0.03", "2 2 3\n" + "1.5 2. 3. 4. 5.\n" * 2 + "1 2"
    )
    assert not parse_structure(text).get_velocities().any()


def test_a_charge_in_extended_xyz_is_pointed_out():
    notes = parse_structure(edited(XYZ, "pbc=", "charge=-1 pbc=")).info["notes"]
    assert "charge of -1 counts only with --charge" in notes[-1]


def test_poscar_flags_go_along_the_cell_vectors():
    (constraint,) = parse_structure(edited(POSCAR, "F F F", "T F T")).constraints
    assert isinstance(constraint, FixScaled)
    assert list(constraint.mask) == [False, True, False]


@pytest.mark.parametrize(
    "text",
    [
        edited(POSCAR, "Rock salt", ""),
        edited(POSCAR, "Rock salt", "2"),
        edited(POSCAR, "Rock salt", "# &control data_x"),
        edited(POSCAR, "Rock salt", "\nA title below a blank line"),
        edited(POSCAR, "5.64", "-44.851536"),
        edited(POSCAR, "5.64", "5.64 5.64 5.64 ! three factors"),
        edited(POSCAR, "Na Cl\n1 1", "Na_pv/6a2f5\nCl/\n1\n1"),
        edited(POSCAR, "Direct", "cart", "0.5 0.5 -0.5", "0 0 0.5"),
        edited(POSCAR, "T T T\n\n", "T T T\nCartesian\n"),
        edited(POSCAR, "T T T\n", "T T T\nLattice velocities and vectors\n1\n" + "1 2 3\n" * 6),
        edited(VASP4, "Rock salt", "Na Cl"),
        edited(VASP4, "Rock salt", "cubic Na4Cl4 relaxed"),
        edited(VASP4, "F F F", "F F F Na", "T T T", "T T T Cl"),
        edited(VASP4, "F F F", "F F F ! Na1", "T T T", "T T T # Cl1"),
    ],
)
def test_layouts_of_poscar(text):
    assert_same_atoms(parse_structure(text), parse_structure(POSCAR))


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        (edited(CIF, "'P 42/m n m'", "P4_2/mnm", "data_rutile", ""), "O4Ti2"),
        (edited(CIF, "'P 42/m n m'", "P 42/m n m"), "O4Ti2"),
        (edited(CIF, "name_H-M 'P 42/m n m'", "name_Hall '-P 4n 2n'"), "O4Ti2"),
        (edited(CIF, "space_group_name_H-M 'P 42/m n m'", "Int_Tables_number 136"), "O4Ti2"),
        (CIF + "Ti2 Ti 0.5 0.5 0.5 1\n", "O4Ti2"),
        (edited(CIF, "_atom_site_", "_atom_site.", "_cell_", "_cell."), "O4Ti2"),
        ("data_global\n_audit_author 'x'\n" + CIF, "O4Ti2"),
        (edited(SAMPLES["magnesium.cif"], "'", "", ",", ", ", "Mg1", "MgM1"), "Mg2"),
        (edited(DIAMOND, "-3 m", "-3 m :1"), "Si8"),
        (edited(DIAMOND, "-3 m", "-3 m Z"), "Si16"),
        (DIAMOND + "_chemical_formula_sum Si _cell_formula_units_Z 8", "Si8"),
        (edited(PDB, "P 1           1", "P 1 21 1      2", "   0.000 ", "   2.000 "), "C2H2Ca2S2"),
        (edited(PDB, " HG  CYS", "HG11 LIG", "CA    CA", "HG   LIG"), "CHHgS"),
        (edited(PDB, "CA    CA ", " CLA CLA "), "CHClS"),
        (edited(PDB, "           S", "           Si"), "CHCaSi"),
        (edited(PDB, "           S", "         Se"), "CHCaSe"),
        ("loop_\n_symmetry_equiv_pos_as_xyz\n" + DIAMOND[8:].replace("F d -3 m", "P 1"), "Si"),
        (edited(XSF, "CRYSTAL", "DIM-GROUP\n3 1") + "BEGIN_BLOCK_DATAGRID_3D\n1 2 3 4\n", "ClNa"),
    ],
)
def test_dialects(text, formula):
    assert parse_structure(text).get_chemical_formula() == formula


def test_deuterium_keeps_its_mass():
    atoms = parse_structure(WATER.replace("H", "D"), vacuum=3)
    assert atoms.get_chemical_formula() == "H2O"
    assert atoms.get_masses() == pytest.approx([15.999, 2.014, 2.014], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ('{"numbers": [1]}', "format is not known"),
        ("lattice_vector 5 0 0\natom 0.0 0.0 0.0 Si\n", "format is not known"),
        (VASP4, "no species"),
        (edited(VASP4, "Rock salt", "TiO2"), "no species"),
        (edited(POSCAR, "1 1\n", "1 1000000000\n"), "limit is 200000 atoms"),
        (edited(POSCAR, "Na Cl\n1 1", "Na\n1"), "line 11: there are more positions"),
        (edited(POSCAR, "Na Cl", "Na"), "1 species but 2 atom counts"),
        (edited(POSCAR, "Na Cl", "Na H.75"), "fractional charge"),
        (edited(POSCAR, "5.64", "5,64"), "line 2.*decimal point"),
        (edited(POSCAR, "Direct\n", ""), "line 9: expected 'Direct'"),
        (edited(POSCAR, " T T T", ""), "line 11: selective dynamics"),
        (edited(POSCAR, "0.5 0.5 -0.5", "0.5 nan 0.5"), "line 11: 'nan'"),
        (WATER, "no cell"),
        ("1000000000\n\nH 0 0 0\n", "limit is 200000 atoms"),
        (edited(WATER, "3\n", "2\n"), "line 5: there are more atoms"),
        (edited(WATER, "3\n", "4\n"), "4 atoms are announced"),
        (edited(WATER, "water", "in bohr"), "atomic units"),
        (edited(WATER, "O 0", "Q 0"), "line 3: 'Q' is not an element"),
        ("1\nAtoms. Timestep: 0\n1 0 0 0", "no species"),
        (edited(XYZ, " 0.03", ""), "line 4: Properties announces 10 columns"),
        (edited(XYZ, '2.82 0.0"', '2.82"'), "nine numbers"),
        (edited(XSF, "2 1", "3 1"), "3 atoms are announced, but 2 follow"),
        (edited(XSF, "11 0", "0 0"), "not an element"),
        ("ATOMS\n1 0 0 0\n", "no cell"),
        (edited(CIF, "0.0 1.0\nO1", "0.0 0.5\nO1"), r"line 23: partial occupancy \(0.5\)"),
        (edited(CIF, "O2 Ti", "H2 O2 Ti"), "hydrogen atoms have no coordinates"),
        (edited(CIF, "occupancy", "attached_hydrogens"), "hydrogen atoms have no coordinates"),
        (CIF + "H1 H ? ? ? 1\n", "hydrogen atoms have no coordinates"),
        (edited(CIF, "O2 Ti", "O3 Sr Ti"), "not all there"),
        (edited(CIF, "P 42/m n m", "P 9"), "line 15: the space group is unknown"),
        (edited(CIF, "b 4.60(1)", "b 5.6"), "do not fit the cell"),
        (edited(CIF, "0.0 1.0\nO1", "0.0\nO1"), "incomplete row"),
        (CIF + "_cell_length_c 3.5\n", "given twice"),
        (DIAMOND, "two origin choices"),
        (edited(DIAMOND, "'F d -3 m'", "P1", "Si ", "CA1 "), "may be Ca or C"),
        (edited(SAMPLES["magnesium.cif"], "-y,x-y,z", "__import__('os'),y,z"), "line 9"),
        (edited(SAMPLES["magnesium.cif"], "'x,y,z'", "x,y,z\n" * 2000), "limit of 1536"),
        (edited(PDB, "10.000   11.000   12.000", " 1.000    1.000    1.000"), "no cell"),
        (edited(PDB, "0.300  1.00", "0.300  0.60"), "line 4: partial occupancy"),
        (edited(PDB, " HG ", " OG "), "hydrogen atoms have no coordinates"),
        (edited(PDB, " HG ", " MW "), "line 5: the element"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_structure(text)


def xdatcar(scales, repeat_header):
    header = "salt\n{}\n0 .5 .5\n.5 0 .5\n.5 .5 0\nNa Cl\n1 1\n"
    frame = "Direct configuration= 1\n0 0 0\n.5 .5 {}\n"
    if repeat_header:
        return "".join(header.format(scale) + frame.format(0.5) for scale in scales)
    return header.format(5) + "".join(frame.format(scale / 10) for scale in scales)


@pytest.mark.parametrize(
    "frames",
    [
        [XYZ.replace("2.82", x) for x in ("2.5", "2.6", "2.7")],
        [XSF.replace("2.82", x) for x in ("2.5", "2.6", "2.7")],
        [CIF.replace("2.96", x) for x in ("2.5", "2.6", "2.7")],
        [PDB.replace("12.000", x) for x in ("12.500", "12.600", "12.700")],
        [xdatcar([x], True) for x in (5, 6, 7)],
    ],
)
def test_the_frame_is_chosen_and_named(frames):
    for frame, index in ((None, 2), (0, 0), ("1", 1), (-3, 0)):
        atoms = parse_structure("".join(frames), frame=frame)
        assert_same_atoms(atoms, parse_structure(frames[index]))
        assert f"took frame {index}" in atoms.info["notes"][0]
    with pytest.raises(InputError, match="no frame 3"):
        parse_structure("".join(frames), frame=3)


def test_xdatcar_with_a_fixed_cell():
    atoms = parse_structure(xdatcar([3, 4, 5], False), frame=1)
    assert atoms.get_scaled_positions()[1] == pytest.approx([0.5, 0.5, 0.4])


def test_frames_before_a_broken_one_can_be_asked_for():
    text = XYZ + XYZ.rsplit("Cl", 1)[0]
    assert_same_atoms(parse_structure(text, frame=0), parse_structure(XYZ))
    with pytest.raises(InputError, match="choose a complete frame"):
        parse_structure(text)


def test_species_name_counts_and_types():
    assert str(parse_structure(VASP4, species="k, br").symbols) == "KBr"
    numbered = WATER.replace("O ", "2 ").replace("H ", "1 ")
    assert str(parse_structure(numbered, species=["H", "S"], cell=9).symbols) == "SH2"


@pytest.mark.parametrize(
    ("options", "parameters"),
    [
        ({"cell": 9}, [9, 9, 9, 90, 90, 90]),
        ({"cell": "8x9x10"}, [8, 9, 10, 90, 90, 90]),
        ({"cell": "1, 1, 2nm"}, [10, 10, 20, 90, 90, 90]),
        ({"cell": "20 bohr"}, [10.583544] * 3 + [90] * 3),
        ({"cell": (8, 8, 9, 90, 90, 120)}, [8, 8, 9, 90, 90, 120]),
        ({"cell": np.diag([7.0, 8, 9])}, [7, 8, 9, 90, 90, 90]),
        ({"vacuum": "0.3 nm"}, [7.6, 6.6, 6, 90, 90, 90]),
    ],
)
def test_a_molecule_is_given_its_box(options, parameters):
    atoms = parse_structure(WATER, **options)
    assert atoms.cell.cellpar() == pytest.approx(parameters)
    assert atoms.pbc.all()


@pytest.mark.parametrize("options", [{"vacuum": 3}, {"cell": [7.6, 6.6, 6]}])
def test_a_new_box_does_not_tear_a_molecule_that_the_old_one_cut(options):
    cut = edited(WATER, "water", 'Lattice="9 0 0 0 9 0 0 0 9"', "-0.8", "8.2")
    atoms = parse_structure(cut, **options)
    assert atoms.cell.lengths() == pytest.approx([7.6, 6.6, 6])
    assert atoms.get_distances(0, [1, 2]) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vacuum": 5}, "fills its cell"),
        ({"vacuum": -1}, "positive length"),
        ({"vacuum": 5, "cell": 9}, "not both"),
        ({"cell": "9 9"}, "1, 3 or 9 numbers"),
        ({"cell": "10,5 10,5 10,5"}, "decimal"),
        ({"cell": [9, 9, 9, 10, 20, 90]}, "no cell has"),
        ({"frame": 0.5}, "whole number"),
        ({"species": "Na"}, "2 atom counts"),
        ({"species": "Na Xx"}, "not an element"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        parse_structure(POSCAR, **options)


def test_common_formats_load_no_heavy_module(tmp_path):
    (tmp_path / "POSCAR").write_text(xdatcar([5], True))
    paths = [
        str(tmp_path / "POSCAR"),
        str(ROOT / "tests/data/reference/si64-hse06/structure.extxyz"),
    ]
    code = (
        f"import sys, daskisdf.io.job as job; [job.read_job(path) for path in {paths}];"
        "print({'ase.io', 'gemmi', 'scipy', 'pyscf'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
