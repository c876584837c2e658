"""The newer functionals against libxc's own, their parents, and their way through pw.x inputs."""

import numpy as np
import pytest
from ase import Atoms
from numpy.testing import assert_allclose

from daskisdf import DaskISDF
from daskisdf.errors import InputError
from daskisdf.functionals import Part, evaluate, functional_for, semilocal_settings
from daskisdf.functionals.dispersion import d3_model_for, dispersion_definition
from daskisdf.io.espresso.functionals import functional_keywords, our_functional
from daskisdf.io.job import read_job
from daskisdf.pseudo import find_sources
from daskisdf.settings import Settings
from daskisdf.settings.functionals import XC

DENSITY = np.array([[0.3, 0.02, 2.0], [0.1, 0.03, 0.01]])
GRADIENT = np.random.default_rng(0).normal(size=(2, 3, 3)) * DENSITY[:, None]
SIGMA = np.array([(GRADIENT[i] * GRADIENT[j]).sum(axis=0) for i, j in ((0, 0), (0, 1), (1, 1))])
INPUT = """&system
ibrav=1, A=4, nat=1, ntyp=1, ecutwfc=10
{}
/
ATOMIC_SPECIES
He 4 He.gth
ATOMIC_POSITIONS crystal
He 0 0 0
K_POINTS gamma
"""


def settings(xc, **others):
    return Settings.parse({"xc": xc, "ecut": "5 Ha", **others})


@pytest.fixture
def read(tmp_path):
    def job(keywords, **overrides):
        (tmp_path / "pw.in").write_text(INPUT.format(keywords))
        return read_job(tmp_path / "pw.in", overrides={"pseudopotentials": "GTH-PBE"} | overrides)

    return job


@pytest.mark.parametrize(
    ("xc", "code", "tolerance"),
    [
        ("BLYP", "GGA_X_B88,GGA_C_LYP", 1e-10),
        ("B3LYP", "HYB_GGA_XC_B3LYP", 1e-10),
        ("B3LYP5", "HYB_GGA_XC_B3LYP5", 1e-10),
        ("revPBE0", "0.75*GGA_X_PBE_R,GGA_C_PBE", 1e-6),
        ("HSEsol", "HYB_GGA_XC_HSE_SOL+GGA_C_PBE_SOL-GGA_C_PBE", 1e-6),
    ],
)
def test_a_name_means_what_it_does_in_libxc(xc, code, tolerance):
    from pyscf.dft.libxc import eval_xc

    exc, (vrho, *_), *_ = eval_xc(code, np.concatenate([DENSITY[:, None], GRADIENT], axis=1), 1)
    # libxc's HSEsol has PBE's correlation, and the unscreened HJS hole for PBEsol's exchange.
    parts = functional_for(settings(xc)).parts
    parts = tuple(Part(526, 1, 1e-12) if part == Part(116) else part for part in parts)
    energy, potential, _ = evaluate(parts, DENSITY, SIGMA)
    assert_allclose(energy, exc * DENSITY.sum(axis=0), rtol=tolerance)
    assert_allclose(potential, vrho.T, rtol=30 * tolerance)


def test_lyp_is_smooth_where_one_spin_has_a_gradient_and_no_density():
    density = np.array([[2e-3] * 5, [1e-7, 1e-8, 1e-10, 0, -1e-6]])
    sigma = np.tile([[1e-5], [1e-6], [1e-6]], 5)
    for values in evaluate((Part(131),), density, sigma)[1:]:
        assert np.ptp(values, axis=1).max() < 1e-3 * abs(values).max()


def test_beckes_potential_has_no_well_where_a_spins_density_crosses_zero():
    density = np.tile(np.geomspace(1e-9, 1e-5, 20), (2, 1))
    sigma, becke = np.full((3, 20), 1e-10), (Part(106),)
    _, vrho, vsigma = evaluate(becke, density, sigma)
    assert vrho.min() > -1  # it falls as -1 / density if the gradient is not limited

    def slope(by_density, by_sigma):
        steps = (by_density * density, by_sigma * sigma)
        ends = [evaluate(becke, density + x * steps[0], sigma + x * steps[1])[0] for x in (1, -1)]
        return (ends[0] - ends[1]) / 2e-4

    assert_allclose(slope(1e-4, 0), (vrho * density).sum(axis=0), rtol=1e-6)
    assert_allclose(slope(0, 1e-4), (vsigma * sigma).sum(axis=0), rtol=1e-6, atol=1e-18)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cutoff is too low")
def test_blyp_converges_for_a_radical_in_a_box():
    atoms = Atoms("CH2", [(0, 0, 0.1), (0.99, 0.05, 0.5), (-0.99, 0, 0.5)], cell=[8] * 3, pbc=True)
    given = {"ecut": "10 Ha", "pseudopotentials": "GTH-PBE", "max_iterations": 20}
    atoms.calc = DaskISDF(xc="BLYP", magnetization=2, **given)
    assert atoms.get_potential_energy() / 27.211386246 == pytest.approx(
        -6.427022925, abs=1e-6
    )  # pw.x 7.5


def test_the_semilocal_part_fills_what_exact_exchange_leaves_at_each_range():
    given = {"exact_fraction": 1, "long_range_fraction": 0.2, "omega": 0.7}
    hybrid = functional_for(settings("HSE06", **given))
    assert hybrid.parts == (Part(101, 0.8), Part(524, -0.8, 0.7), Part(130))
    assert "short-range exact exchange + 0.2 x long-range exact exchange" in hybrid.definition
    assert functional_for(settings("PBE0", **given)).parts == hybrid.parts
    corrected = functional_for(settings("HSE06", exact_fraction=0, long_range_fraction=1))
    assert corrected.is_hybrid
    assert corrected.parts == (Part(524, 1, 0.11), Part(130))
    even = functional_for(settings("HSE06", long_range_fraction=0.25))
    assert (even.omega, even.parts) == (0, functional_for(settings("PBE0")).parts)
    defaults = [
        functional_for(settings(xc)).long_range_fraction for xc in ("HSEsol", "B3LYP", "HF")
    ]
    assert defaults == [0, 0.2, 1]


@pytest.mark.parametrize(
    ("xc", "others", "message"),
    [
        ("PBEsol", {"long_range_fraction": 0.1}, "fixed at 0"),
        ("PBE0", {"long_range_fraction": 0.1}, "Give an omega"),
        ("B3LYP", {"long_range_fraction": 0.1}, "one fraction"),
        ("revPBE0", {"omega": 0.1}, "no screened exchange"),
        ("PBEsol", {"dispersion": "D2"}, "dispersion_scale"),
        ("LDA", {"dispersion": "D3BJ"}, "no parameters for LDA"),
        ("HSEsol", {"dispersion": "D3"}, "Use D3BJ"),
        ("PBE", {"dispersion": "D3", "dispersion_scale": 1}, "no effect"),
        ("PBE", {"dispersion": "D2", "dispersion_three_body": True}, "no effect"),
        ("PBE", {"dispersion_functional": "PBE0"}, "no effect"),
    ],
)
def test_what_has_no_meaning_is_refused(xc, others, message):
    with pytest.raises(InputError, match=message):
        functional_for(settings(xc, **others))


@pytest.mark.parametrize(
    ("xc", "parent", "table"),
    [("HSEsol", "PBEsol", "PBE"), ("revPBE0", "revPBE", "PBE"), ("B3LYP-V1R", "BLYP", "BLYP")],
)
def test_a_hybrids_parent_keeps_its_dispersion_and_pseudopotentials(xc, parent, table):
    hybrid = settings(xc, dispersion="D3(BJ)", exact_fraction=0.3)
    inner = semilocal_settings(hybrid)
    assert functional_for(inner).parts == functional_for(settings(parent)).parts
    assert functional_for(hybrid).semilocal().parts == functional_for(inner).parts
    assert (
        d3_model_for(inner)
        == d3_model_for(hybrid)
        != d3_model_for(inner.replace(dispersion_functional=None))
    )
    assert f"for {xc}, with Becke-Johnson damping and the three" in dispersion_definition(inner)
    assert {find_sources("O", x)["O"].name for x in (hybrid, inner)} == {f"GTH-{table}-q6"}


def test_an_element_that_the_blyp_table_lacks_takes_pbes_with_a_warning(caplog):
    assert find_sources(["Nb"], settings("BLYP"))["Nb"].name == "GTH-PBE-q13"
    assert "was made for PBE" in caplog.text


@pytest.mark.parametrize("kind", ["D3", "D3BJ"])
def test_d3_is_refused_just_where_the_library_has_no_parameters(kind):
    from dftd3.interface import RationalDampingParam, ZeroDampingParam

    load = {"D3": ZeroDampingParam, "D3BJ": RationalDampingParam}[kind]
    for xc in XC.words:
        try:
            load(method=d3_model_for(settings(xc, dispersion=kind)).method)
        except InputError:
            with pytest.raises(RuntimeError):
                load(method=xc.lower())


@pytest.mark.parametrize(
    ("name", "xc"),
    [
        *(("B3LYP", "B3LYP5"), ("b3lyp-v1r", "B3LYP-V1R"), ("B3LP B3LP B3LP B3LP", "B3LYP5")),
        *(
            ("SLA PW PSX PSC", "PBEsol"),
            ("SLA LYP B88 BLYP", "BLYP"),
            ("SLA PW REVX PBC", "revPBE"),
        ),
        *(
            ("XC-000I-000I-000I-402L-000I-000I", "B3LYP"),
            ("hsesol", None),
            ("sla+pw+psx+pbc", None),
        ),
    ],
)
def test_what_a_name_means_in_pw_x(name, xc):
    assert our_functional(name) == xc


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ("input_dft='hsesol'", "--xc HSEsol"),
        ("input_dft='revPBE0'", "--xc revPBE0"),
        ("vdw_corr='dft-d3', dftd3_version=6", "Use 3"),
        ("vdw_corr='dft-d3', london=.true.", "Keep one"),
    ],
)
def test_inputs_that_would_mislead_are_refused(read, keywords, message):
    with pytest.raises(InputError, match=message):
        read(keywords)


@pytest.mark.parametrize("name", ["d3", "GRIMME-D3", "grimme-d3bj"])
def test_spellings_that_leave_d3_off_in_pw_x_do_so_here(read, name):
    job = read(f"vdw_corr='{name}'")
    assert "dispersion" not in job.settings
    assert "D3 is off here too" in " ".join(job.notes)


@pytest.mark.parametrize(
    ("xc", "others"),
    [
        *((xc, {}) for xc in ("PBEsol", "revPBE", "BLYP", "B3LYP5", "B3LYP-V1R", "B3LYP")),
        ("B3LYP5", {"exact_fraction": 0.15, "dispersion": "D3"}),
        ("HSE06", {"dispersion": "D3BJ", "dispersion_three_body": False}),
        ("HSE06", {"long_range_fraction": 0.25}),
        ("revPBE0", {"exact_fraction": 0, "dispersion": "D2", "dispersion_scale": 0.5}),
    ],
)
def test_a_written_input_reads_back_as_the_same_energy(read, xc, others):
    ours = settings(xc, **others)
    written = {k: v for k, v in functional_keywords(ours).items() if v is not None}
    back = Settings.parse(read(", ".join(f"{k}={v!r}" for k, v in written.items())).settings)

    def traits(each):
        functional = functional_for(each)
        energy = evaluate(functional.parts, DENSITY[:1], SIGMA[:1])[0].round(13).tolist()
        exact = functional.exact_fraction, functional.long_range_fraction, functional.omega
        return energy, exact, dispersion_definition(each)

    assert traits(back) == traits(ours)


@pytest.mark.parametrize(
    ("xc", "others"),
    [
        ("HSEsol", {}),
        ("revPBE0", {}),
        ("B3LYP", {"magnetization": 1}),
        ("B3LYP", {"dispersion": "D3"}),
        ("HSE06", {"long_range_fraction": 0.1}),
        ("HSE06", {"omega": 0, "dispersion": "D3"}),
        ("LDA", {"dispersion": "D3", "dispersion_functional": "PBE"}),
    ],
)
def test_what_pw_x_lacks_is_not_written(xc, others):
    with pytest.raises(InputError, match="no input of it repeats this run"):
        functional_keywords(settings(xc, **others))
