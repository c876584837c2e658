"""Files as people save them, and files that are damaged."""

import gzip
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from input_samples import ESPRESSO, SAMPLES, assert_same_atoms

from daskisdf.errors import InputError
from daskisdf.io import text as text_module
from daskisdf.io.espresso.arithmetic import calculate
from daskisdf.io.job import read_job
from daskisdf.io.structures import check_atoms, read_structure
from daskisdf.io.text import MAX_FILE_BYTES, read_text, read_toml
from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Settings

JOB = """# Molten salt
command = "md"
structure = "1"
ecut = "20 Ha"
charge = -1.0
kpts = [2, 2, 2]
steps = 10
timestep = 0.5
overwrite = true
"""


def accented(text):
    return re.sub("Rock|Rutile|piece|Molten", "\u00c5ngstr\u00f6m's", text)


def curly(text):
    text = re.sub(r"'([^'\n]*)'", "\u2018\\1\u2019", text)
    return re.sub(r'"([^"\n]*)"', "\u201c\\1\u201d", text)


WAYS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: accented(text).encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: accented(text).encode("latin-1"),
    "windows quotes": lambda text: curly(text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "single spaces": lambda text: re.sub(" +", " ", text),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "trailing spaces": lambda text: text.replace("\n", " \t\n"),
    "blank lines around": lambda text: f"\n \n{text}\n\n\t\n",
    "blank lines between": lambda text: text.replace("\n", "\n\n"),
    "no last line end": lambda text: text.rstrip(),
    "end-of-file mark": lambda text: text + "\x1a",
    "upper case": str.upper,
    "lower case": str.lower,
    "fortran": lambda text: re.sub(r"(\d\.\d+)(?![\dd])", r"\1d0", text),
    "exponents": lambda text: re.sub(r"(\d\.\d+)(?![\dd])", r"\1E+00", text),
    "quotes": curly,
    "minus": lambda text: text.replace("-", "\u2212"),
    "dash": lambda text: text.replace("-", "\u2013"),
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("way", WAYS)
def test_structures_read_the_same(way, tmp_path):
    for name, text in SAMPLES.items():
        clean = read_structure(saved(tmp_path / "clean", text))
        assert_same_atoms(read_structure(saved(tmp_path / name, WAYS[way](text))), clean)


@pytest.mark.parametrize("way", WAYS)
def test_jobs_read_the_same(way, tmp_path):
    def meaning(content):
        job = read_job(saved(tmp_path / "job", content), models=PARAMETERS)
        settings = Settings.parse(job.settings | {"pseudopotentials": None})
        return job.command, settings, PARAMETERS[job.command].parse(job.parameters)

    saved(tmp_path / "1", SAMPLES["salt.xsf"])
    (tmp_path / "2").symlink_to(ESPRESSO / "pseudo/O.gth")
    espresso = (ESPRESSO / "o2-triplet.in").read_text().replace("O.gth", "2")
    for text in (JOB, espresso.replace("'pseudo'", "'.'")):
        assert meaning(WAYS[way](text)) == meaning(text)


def test_valid_toml_is_left_as_it_is(tmp_path):
    text = "name = 'Ann\u2019s run \u2013 1.0d0, True'\n"
    assert read_toml(saved(tmp_path / "a", text)) == {"name": text[8:-2]}


def test_bad_toml_names_its_line(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*'ecut = 20 Ha'.*in quotes"):
        read_toml(saved(tmp_path / "a", "xc = 'PBE'\necut = 20 Ha\nbands = 4\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"- of UlmASE-Trajectory", "ASE trajectory"),
        (b"\x80\x04\x95\x0b\x00\x00\x00\x00\x00\x00\x00\x8c\x02os", "binary"),
        (b"\x1f\x8b\x08 cut short", "cannot be read"),
        ("salt".encode("utf-16")[:-1], "damaged UTF-16"),
    ],
)
def test_what_is_not_text_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_text(saved(tmp_path / "a", content))


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_size_is_limited_before_and_after_unpacking(tmp_path, monkeypatch):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(8 * MAX_FILE_BYTES)
    with pytest.raises(InputError, match="limit on file size"):
        read_text(tmp_path / "sparse")
    monkeypatch.setattr(text_module, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limit on file size"):
        read_text(saved(tmp_path / "packed", gzip.compress(b" " * 2000)))


def test_control_characters_are_escaped_in_messages(tmp_path):
    with pytest.raises(InputError) as refusal:
        read_structure(saved(tmp_path / "a", "1\n\n\x1b[2J 0 0 0\n"))
    assert str(refusal.value).isprintable()


ODD_WORDS = st.sampled_from(
    [
        "",
        "\n",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "nan",
        "9" * 30,
        "'",
        '"',
        "/",
        "=",
        ",",
        "(",
        "?",
        "H",
    ]
) | st.text(st.characters(codec="utf-8"), max_size=4)
WHOLE = {**SAMPLES, "job": JOB} | {
    path.name: path.read_text().replace("'pseudo'", f"'{ESPRESSO}/pseudo'")
    for path in sorted(ESPRESSO.glob("*.in"))
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", WHOLE)
def test_damaged_files_give_a_structure_or_an_input_error(name, tmp_path):
    saved(tmp_path / "1", SAMPLES["salt.xsf"])
    pieces = re.split(r"([\s,=:]+)", WHOLE[name])
    edits = st.tuples(st.integers(0, len(pieces) - 1), ODD_WORDS | st.sampled_from(pieces))

    @settings(max_examples=100, derandomize=True, deadline=None, database=None)
    @given(st.lists(edits, min_size=1, max_size=3), st.none() | st.integers(0, len(pieces)))
    def damage(changes, end):
        damaged = [dict(changes).get(index, piece) for index, piece in enumerate(pieces)]
        try:
            job = read_job(saved(tmp_path / "a", "".join(damaged[:end])), models=PARAMETERS)
        except InputError:
            return
        check_atoms(job.atoms)

    damage()


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.text("0123456789.+-*/^()ed", max_size=90))
def test_arithmetic_gives_a_finite_number_or_none(word):
    value = calculate(word)
    assert value is None or abs(value) < float("inf")
