import gzip

import pytest
from upf_files import upf_text, write_upf

from daskisdf.errors import InputError
from daskisdf.pseudo import find_sources, parse
from daskisdf.pseudo.tables import table_entry
from daskisdf.settings import Settings


def sources(symbols, pseudopotentials=None, xc="PBE"):
    settings = Settings.parse({"ecut": "5 Ha", "xc": xc, "pseudopotentials": pseudopotentials})
    return find_sources(symbols, settings)


def names(*arguments, **options):
    return {symbol: source.name for symbol, source in sources(*arguments, **options).items()}


def test_defaults_follow_the_functional(caplog):
    for xc in ("HSE06", "PBE0", "PBE", "HF"):
        assert names(["Ga", "As", "Ga"], xc=xc) == {"As": "GTH-PBE-q5", "Ga": "GTH-PBE-q13"}
    assert names(["Li"], xc="LDA") == {"Li": "GTH-PADE-q3"}
    assert not caplog.records


def test_entries_are_named_in_any_case_for_one_element_or_all():
    assert names(["Ga", "N"], {"Ga": "gth-pbe-Q3"}) == {"Ga": "GTH-PBE-q3", "N": "GTH-PBE-q5"}
    assert names(["O", "H"], "gth-blyp") == {"H": "GTH-BLYP-q1", "O": "GTH-BLYP-q6"}


@pytest.mark.parametrize(
    ("symbol", "choice", "message"),
    [
        ("Og", None, "no pseudopotential for Og"),
        ("Si", {"Si": "GTH-PBE-q5"}, "tables have for Si: GTH-PBE-q4"),
        ("Si", {"Si": "nowhere/Si.upf"}, "no file or folder"),
    ],
)
def test_what_is_not_there_is_refused(symbol, choice, message):
    with pytest.raises(InputError, match=message):
        sources([symbol], choice)


def test_a_folder_is_searched_by_name_and_then_by_content(tmp_path):
    write_upf(tmp_path / "si_pbe_v1.UPF", "Si")
    write_upf(tmp_path / "S.upf", "S", version=1)
    write_upf(tmp_path / "08-oxygen.upf", "O")
    (tmp_path / "H.upf.gz").write_bytes(gzip.compress(upf_text("H").encode()))
    (tmp_path / "Si.psp8").write_text("another format")
    assert names(["Si", "S", "O", "H"], str(tmp_path)) == {
        "H": "H.upf.gz",
        "O": "08-oxygen.upf",
        "S": "S.upf",
        "Si": "si_pbe_v1.UPF",
    }
    with pytest.raises(InputError, match="no UPF or GTH file for C"):
        sources(["C"], str(tmp_path))
    write_upf(tmp_path / "Si.upf", "Si")
    with pytest.raises(InputError, match=r"2 files for Si: Si\.upf, si_pbe_v1\.UPF"):
        sources(["Si"], str(tmp_path))


def test_a_source_outlives_its_file(tmp_path):
    path = tmp_path / "Si.upf"
    path.write_bytes(b"\xef\xbb\xbf" + upf_text(core=0.5).replace("\n", "\r\n").encode())
    source = sources(["Si"], {"Si": str(path)})["Si"]
    path.unlink()
    parse.cache_clear()
    assert parse("Si", source).has_core


def test_a_users_table_gives_each_element_its_only_entry(tmp_path):
    path = tmp_path / "POTENTIAL"
    entries = [("O", "GTH-PBE"), ("H", "GTH-PBE"), ("Ga", "GTH-PBE-q3"), ("Ga", "GTH-PBE-q13")]
    path.write_text("# mine\n" + "#\n".join(table_entry(*entry).text for entry in entries))
    found = sources(["O", "H"], str(path))
    assert [parse(symbol, source).valence for symbol, source in found.items()] == [1, 6]
    with pytest.raises(InputError, match="2 entries for Ga"):
        sources(["Ga"], str(path))
    with pytest.raises(InputError, match="entry for Si"):
        sources(["Si"], str(path))


@pytest.mark.parametrize(
    "content", [b"", b"<html>404</html>", bytes(range(256)), b"\x1f\x8b cut", b"Si is\nnice\n"]
)
def test_a_file_that_is_no_pseudopotential_is_refused(tmp_path, content):
    (tmp_path / "Si.upf").write_bytes(content)
    with pytest.raises(InputError, match=r"Si\.upf"):
        sources(["Si"], {"Si": str(tmp_path / "Si.upf")})


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("made_for", "xc", "warns"),
    [
        ("SLA PZ NOGX NOGC", "HSE06", True),
        ("SLA PW PSX PSC", "PBE", True),
        ("PBE", "LDA", True),
        ("SLA PW PBX PBC", "HSE06", False),
        ("SLA-PZ-NOGX-NOGC", "LDA", False),
    ],
)
def test_another_family_of_functional_is_warned_of(tmp_path, caplog, made_for, xc, warns, version):
    write_upf(tmp_path / "H.upf", "H", functional=made_for, version=version)
    for _ in range(2):
        sources(["H"], str(tmp_path), xc=xc)
    assert caplog.text.count("H.upf for H was made for") == warns


def test_the_size_of_a_file_is_limited_before_and_after_unpacking(tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(2**31)
    (tmp_path / "packed").write_bytes(33 * gzip.compress(bytes(2**20)))
    for name in ("sparse", "packed"):
        with pytest.raises(InputError, match="too large for a pseudopotential"):
            sources(["H"], str(tmp_path / name))
