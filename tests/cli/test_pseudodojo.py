"""PseudoDojo by name, with made-up files in its index and a server of the test's own."""

import hashlib
import json
import shlex
import socket
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from ase import Atoms
from upf_files import upf_text, write_upf

from daskisdf import DaskISDF, InputError
from daskisdf.pseudo import dojo

FILES = {symbol: upf_text(symbol).encode() for symbol in ("H", "Li")}
INPUT = """\
&control pseudo_dir='own files' /
&system ibrav=1, A=3.2, nat=2, ntyp=2, ecutwfc=5, ecutrho=21, ecutfock=6, nr1=12, nr2=12, nr3=12
  nbnd=1 {} /
&electrons conv_thr=1e-4 /
ATOMIC_SPECIES
Li 6.9 {}
H 1.008 H.upf
ATOMIC_POSITIONS angstrom
Li 0 0 0
H 0 0 1.6
K_POINTS gamma
"""


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """The folder of a table of two elements, whose hints are low enough for a quick run."""
    hints = {"H": {"low": 3, "normal": 6, "high": 7}, "Li": {"low": 4, "normal": 5, "high": 8}}
    index = {
        symbol: replace(dojo.entry(symbol), sha256=hashlib.sha256(text).hexdigest(), hints=hint)
        for (symbol, text), hint in zip(FILES.items(), hints.values(), strict=True)
    }
    monkeypatch.setattr(dojo, "index", lambda: index)
    monkeypatch.setenv("DASKISDF_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    Path(tmp_path, "lih.xyz").write_text('2\nLattice="3 0 0 0 3 0 0 0 3"\nLi 0 0 0\nH 0 0 1.6\n')
    return tmp_path / "data" / "pseudodojo"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        fault, content = self.server.fault, FILES[self.path.split("/")[1]]
        self.send_response(404 if fault == "absent" else 200)
        if fault != "cut without a length":
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        altered = content.replace(b"1", b"2", 1) if fault == "altered" else content
        self.wfile.write(content[:1000] if fault.startswith(("cut", "absent")) else altered)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.fault = [], ""
        monkeypatch.setenv("DASKISDF_PSEUDODOJO_URL", f"http://127.0.0.1:{server.server_port}/")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def answer(daskisdf, line, status=0):
    done = daskisdf(f"{line} --json")
    assert done.exit_code == status, done.stderr
    return json.loads(done.stdout)


def offered(message):
    """The arguments of the command that ends a refusal."""
    program, *arguments = shlex.split(message.splitlines()[-1])
    assert program == "daskisdf"
    return shlex.join(arguments)


def test_a_file_is_fetched_on_first_use_and_only_then(daskisdf, server, table):
    for name in ("pseudodojo", "Pseudo-Dojo"):
        found = answer(daskisdf, f"check h2.xyz --ecut 9 Ha --pseudopotentials {name}")
        assert found["pseudopotentials"] == {"H": "pseudodojo/H.upf"}
    assert server.asked == ["/H/H_std.upf"]
    assert [(x.name, x.read_bytes()) for x in table.iterdir()] == [("H.upf", FILES["H"])]
    assert (table / "H.upf").stat().st_mode & 0o044


def test_files_fetched_ahead_need_no_network(daskisdf, server, monkeypatch):
    assert "CC BY 4.0" in daskisdf("fetch li").stdout
    assert answer(daskisdf, "fetch")["fetched"] == ["H"]
    monkeypatch.setenv("DASKISDF_PSEUDODOJO_URL", "offline:")
    assert answer(daskisdf, "fetch H,Li")["fetched"] == []
    assert answer(daskisdf, "check lih.xyz --ecut low --pseudopotentials pseudodojo")["runnable"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("altered", "wrong SHA-256"),
        ("cut", "broke off|wrong SHA-256"),  # by the version of urllib3
        ("cut without a length", "wrong SHA-256"),
        ("absent", "answered 404"),
    ],
)
def test_a_bad_download_leaves_nothing_and_can_be_repeated(server, table, fault, cause):
    server.fault = fault
    with pytest.raises(InputError, match=cause):
        dojo.source("H")
    assert not list(table.iterdir())
    server.fault = ""
    assert dojo.source("H").text.encode() == FILES["H"]


def test_a_node_without_a_network_is_told_to_fetch_ahead(daskisdf, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("DASKISDF_PSEUDODOJO_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        error = answer(daskisdf, "scf h2.xyz --ecut low --pseudopotentials pseudodojo", 2)["error"]
    assert all(words in error for words in ("no network", "daskisdf fetch", "DASKISDF_DATA"))


def test_a_damaged_copy_is_refused_until_it_is_fetched_again(daskisdf, server, table):
    table.mkdir(parents=True)
    (table / "H.upf").write_bytes(FILES["H"].replace(b"1", b"2", 1))
    line = "check h2.xyz --ecut low --pseudopotentials pseudodojo"
    assert "checksum differs" in answer(daskisdf, line, 2)["error"]
    assert not server.asked
    assert answer(daskisdf, "fetch H")["fetched"] == ["H"]
    assert answer(daskisdf, line)["runnable"]


@pytest.mark.parametrize(("words", "cause"), [("Ce", "table has no Ce"), ("Xx", "no element")])
def test_what_cannot_be_fetched(daskisdf, server, words, cause):
    assert cause in answer(daskisdf, f"fetch H {words}", 2)["error"]
    assert not server.asked


def test_a_users_folder_of_that_name_stays_a_folder(daskisdf):
    Path("pseudodojo").mkdir()
    write_upf(Path("pseudodojo/H_mine.upf"), "H", core=0.1)
    found = answer(daskisdf, "check h2.xyz --ecut 9 Ha --pseudopotentials pseudodojo")
    assert found["pseudopotentials"] == {"H": "H_mine.upf"}


@pytest.mark.parametrize(
    ("line", "ecut"),
    [
        ("lih.xyz --ecut low --pseudopotentials pseudodojo", "4 Ha"),
        ("lih.xyz --ecut Normal --pseudopotentials H=pseudodojo Li=copy.upf", "6 Ha"),
        ("job.toml", "8 Ha"),
        ("job.toml --ecut low", "4 Ha"),
        ("pw.in --ecut high --pseudopotentials H=pseudodojo", "8 Ha"),
    ],
)
def test_a_hint_is_the_largest_among_the_elements(daskisdf, server, line, ecut):
    Path("copy.upf").write_bytes(FILES["Li"])
    Path("job.toml").write_text('structure="lih.xyz"\necut="high"\npseudopotentials="pseudodojo"')
    Path("pw.in").write_text(INPUT.format("nbnd=2", "copy.upf").replace("own files", "."))
    found = answer(daskisdf, f"check {line}")["settings"]["ecut"]
    assert found == answer(daskisdf, f"check lih.xyz --ecut {ecut}")["settings"]["ecut"]


def test_the_calculator_takes_the_hint_of_its_atoms(server):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], cell=[2.5] * 3, pbc=True)
    calculator = DaskISDF(xc="PBE", ecut="3 Ha", pseudopotentials="pseudodojo", threads=1)
    energy = calculator.get_potential_energy(atoms)
    assert calculator.set(ecut="low") == {"ecut": "low"}
    assert calculator.get_potential_energy(atoms) == pytest.approx(energy, abs=1e-8)
    calculator.set(pseudopotentials=None)
    with pytest.raises(InputError, match=r"built-in GTH.*set pseudopotentials='pseudodojo'"):
        calculator.get_potential_energy(atoms)


def test_a_hint_is_not_taken_for_other_pseudopotentials(daskisdf, server):
    error = answer(daskisdf, "check lih.xyz --ecut low --pseudopotentials H=pseudodojo", 2)["error"]
    assert "of Li is the built-in" in error
    assert offered(error) == "scf lih.xyz --ecut low --pseudopotentials pseudodojo --json"


def write_input(system, file, **options):
    """An input whose lithium, if its file is there, has one electron. The table's has three."""
    Path("my pw.in").write_text(INPUT.format(system, file))
    if options:
        Path("own files").mkdir()
        Path("own files", file).write_text(
            upf_text("Li", **options).replace('z_valence="3.0"', 'z_valence="1.0"')
        )


def test_the_command_for_an_ultrasoft_input_runs_as_printed(daskisdf, server):
    write_input("nbnd=2", "Li.upf", kind="US", functional="SLA PZ NOGX NOGC")
    error = answer(daskisdf, "run 'my pw.in' --threads 1 --no-symmetry --grid 12 12 12", 2)["error"]
    assert "it is ultrasoft" in error
    assert not server.asked
    found = json.loads(daskisdf(offered(error)).stdout)
    assert (found["converged"], found["electrons"], found["bands"]) == (True, 4, 3)
    expected = {"xc": "LDA", "ecut": "6 Ha", "grid": None, "symmetry": False, "threads": 1}
    assert {name: found["settings"][name] for name in expected} == expected


@pytest.mark.parametrize(
    ("system", "file", "options", "cause", "xc"),
    [
        ("input_dft='hse'", "Li.upf", {"kind": "PAW"}, "it is a PAW data set", "HSE06"),
        ("input_dft='pbe0'", "Li.pbe-s-kjpaw_psl.1.0.0.UPF", {}, "by its name it is a PAW", "PBE0"),
        ("", "li_lda_v1.4.uspp.F.UPF", {}, "by its name it is ultrasoft", "LDA"),
        ("", "Li.pw91-s-van_ak.UPF", {}, "pw91. PBE is offered in its place", "PBE"),
        ("", "Li.upf", {}, "'Li.upf' is not in", "PBE"),
    ],
)
def test_check_offers_a_command_that_it_takes(daskisdf, server, system, file, options, cause, xc):
    write_input(system, file, **options)
    refusal = answer(daskisdf, "check 'my pw.in'")["refusal"]
    assert cause in refusal
    found = answer(daskisdf, offered(refusal).replace("run", "check", 1))
    assert (found["runnable"], found["settings"]["xc"], found["bands"]) == (True, xc, 2)
    assert any("nbnd is raised from 1 to 2" in note for note in found["notes"])


def test_no_command_is_offered_that_would_be_refused(daskisdf):
    write_input("tot_charge=1 smearing='odd' occupations='smearing' degauss=.1", "Li.pz-van.UPF")
    assert answer(daskisdf, "run 'my pw.in'", 2)["error"].count("smearing cannot be 'odd'") == 1
    Path("ce.in").write_text(INPUT.format("", "Li.pbe-paw.UPF").replace("Li", "Ce"))
    assert "table lacks Ce" in answer(daskisdf, "run ce.in", 2)["error"]


def test_a_functional_that_changes_with_the_pseudopotentials_is_named(daskisdf, server):
    write_input("", "Li.pz-van.UPF")
    notes = answer(daskisdf, "check 'my pw.in' --pseudopotentials pseudodojo")["notes"]
    assert any("would give LDA, not PBE" in note for note in notes)


def test_the_offer_undoes_the_cutoffs_of_a_job_file(daskisdf, server):
    write_upf(Path("H.upf"), "H", kind="US")
    Path("job.toml").write_text(
        'structure = "h2.xyz"\npseudopotentials = "H.upf"\necut = "2 Ha"\n'
        'density_cutoff = "16 Ha"\nexchange_cutoff = "3 Ha"\n'
    )
    line = offered(answer(daskisdf, "check job.toml", 2)["error"])
    assert answer(daskisdf, line.replace("run", "check", 1))["settings"]["ecut"] == "6 Ha"
