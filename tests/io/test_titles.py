import pytest

from daskisdf import read_structure

CELL = "4 0 0\n0 4 0\n0 0 4\n"
CIF = (
    "_cell_length_a 4\n_cell_length_b 4\n_cell_length_c 4\n"
    "_cell_angle_alpha 90\n_cell_angle_beta 90\n_cell_angle_gamma 90\n"
    "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n"
    "Ar 0 0 0\n"
)
PDB = (
    "CRYST1    4.000    4.000    4.000  90.00  90.00  90.00 P 1\n"
    "ATOM      1   Ar MOL     1       0.000   0.000   0.000  1.00  0.00          AR\n"
)
PW = (
    "&system ibrav=1, A=4, nat=1, ntyp=1 /\nATOMIC_SPECIES\nAr 40 Ar.upf\n"
    "ATOMIC_POSITIONS crystal\nAr 0 0 0\n"
)
LATTICE = 'Lattice="4 0 0 0 4 0 0 0 4"'


@pytest.mark.parametrize(
    ("text", "title"),
    [
        (f" Solid  argon \n1.0\n{CELL}Ar\n1\nDirect\n0 0 0\n", "Solid argon"),
        (f"\n1.0\n{CELL}Ar\n1\nDirect\n0 0 0\n", None),
        ("1\nSolid argon\nAr 0 0 0\n", "Solid argon"),
        (f'1\n{LATTICE} title="Solid argon"\nAr 0 0 0\n', "Solid argon"),
        (f"1\n{LATTICE}\nAr 0 0 0\n", None),
        (f"data_Ar_fcc\n{CIF}", "Ar_fcc"),
        (f"data_1\n_chemical_name_common ?\n_chemical_name_mineral 'An Ar'\n{CIF}", "An Ar"),
        (f"TITLE     Solid\nTITLE    2 argon\n{PDB}", "Solid argon"),
        (f"TITLE     2 phases\n{PDB}", "2 phases"),
        (f"# Solid argon\nCRYSTAL\nPRIMVEC\n{CELL}PRIMCOORD\n1 1\n18 0 0 0\n", "Solid argon"),
        (f"&control title='Solid, Argon' /\n{PW}", "Solid, Argon"),
    ],
)
def test_the_title_of_each_format_is_read(tmp_path, text, title):
    (tmp_path / "file").write_text(text)
    assert read_structure(tmp_path / "file", cell=4).info.get("title") == title
