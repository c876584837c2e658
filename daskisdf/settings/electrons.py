"""The settings of the electronic calculation."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from daskisdf.errors import InputError
from daskisdf.settings.functionals import DISPERSION, XC, check_functional
from daskisdf.settings.model import UserModel
from daskisdf.settings.values import (
    ByElement,
    Choice,
    Count,
    Cutoff,
    Kind,
    Number,
    Quantity,
    Switch,
    Text,
    Triple,
)

_LARGEST_CUTOFF = 1000.0
_ROUNDING = 1e-9  # lets "80 Ry" pass for four times "10 Ha" whatever units either came in

_SMEARING = Choice(
    "fermi-dirac",
    "gaussian",
    "marzari-vanderbilt",
    "methfessel-paxton",
    aliases={
        **dict.fromkeys(["fermi", "fd", "f-d"], "fermi-dirac"),
        **dict.fromkeys(["gauss"], "gaussian"),
        **dict.fromkeys(["cold", "mv", "m-v"], "marzari-vanderbilt"),
        **dict.fromkeys(["mp", "m-p"], "methfessel-paxton"),
    },
)
_MIXING = Choice(
    "auto",
    "pulay",
    "kerker",
    "linear",
    aliases={"plain": "pulay", "diis": "pulay", "anderson": "pulay", "TF": "kerker"},
    nearest_to={"broyden": "pulay", "local-TF": "kerker"},
)
OPEN_AXES: Mapping[str, tuple[int, ...]] = {"periodic": (), "isolated": (0, 1, 2), "slab": (2,)}
_BOUNDARY = Choice(*OPEN_AXES)
_DIVERGENCE = Choice(
    "gygi-baldereschi",
    "extrapolated",
    "none",
    "extrapolated-none",
    "spherical",
    "wigner-seitz",
    aliases={"vcut_spherical": "spherical", "vcut_ws": "wigner-seitz"},
)
_EXCHANGE = Choice("auto", "isdf", "exact", aliases={"direct": "exact"})
_WEIGHT = Choice("ssm", "sm", "scm", "sqm", "psm", "nao", otherwise=Number(most=16))
_SmallEnergy = Annotated[float, Quantity(most=1, dimension="energy")]
_Mesh = tuple[int, int, int]
KPTS, KPTS_SHIFT = Triple(Count(1, 100)), Triple(Count(0, 1))


class AutoOrOff(Kind):
    """Either "auto", which true asks for too, or false."""

    metavar = "auto|false"

    def read(self, value: Any, name: str) -> str | bool:
        try:
            return (str(value).strip().lower() == "auto" or Switch().read(value, name)) and "auto"
        except InputError:
            raise InputError(f"{name} must be auto or false, not {value!r:.60}.") from None

    def text(self, value: str | bool) -> str:
        return str(value).lower()


class Settings(UserModel):
    """The settings that the core reads and a store keeps, in Hartree atomic units."""

    aliases: ClassVar[Mapping[str, str]] = {"nbands": "bands", "exx_fraction": "exact_fraction"}
    foreign_names: ClassVar[Mapping[str, str]] = {
        foreign: name
        for name, others in {
            "xc": "functional input_dft gga",
            "exact_fraction": "aexx alpha",
            "omega": "screening_parameter hfscreen",
            "ecut": "ecutwfc encut cutoff",
            "density_cutoff": "ecutrho",
            "exchange_cutoff": "ecutfock",
            "exchange_divergence": "exxdiv_treatment",
            "boundary": "assume_isolated ldipol idipol dipfield",
            "pseudopotentials": "pseudo pseudos pseudo_dir setups",
            "bands": "nbnd",
            "smearing": "ismear occupations",
            "smearing_width": "degauss sigma width",
            "charge": "tot_charge",
            "magnetization": "tot_magnetization nupdown nspin ispin spinpol spin",
            "moments": "magmom magmoms starting_magnetization",
            "kpts": "k_points kpoints",
            "qpts": "nqx nqx1 nqx2 nqx3 nkred",
            "symmetry": "nosym noinv isym",
            "dispersion": "vdw_corr ivdw dftd3_version",
            "dispersion_three_body": "dftd3_threebody atm",
            "tolerance": "conv_thr ediff convergence",
            "mixing": "mixing_mode imix mixer",
            "mixing_beta": "amix beta",
            "start_from": "startingwfc startingpot istart icharg restart",
            "threads": "nthreads num_threads omp_num_threads cores",
            "max_iterations": "electron_maxstep nelm maxiter",
        }.items()
        for foreign in others.split()
    }

    xc: Annotated[str, XC] = Field("HSE06", description="The exchange-correlation functional.")
    exact_fraction: Annotated[float, Number(0, 1)] | None = Field(
        None, description="Fraction of exact exchange, at short range. Default: the functional's."
    )
    long_range_fraction: Annotated[float, Number(0, 1)] | None = Field(
        None,
        description="Fraction of exact exchange at long range, for dielectric-dependent hybrids. "
        "Default: the functional's.",
    )
    omega: Annotated[float, Number(0, 100)] | None = Field(
        None,
        description="Screening in 1/bohr, which divides short from long range in exchange. "
        "Default: the functional's.",
    )
    ecut: Annotated[float, Cutoff(0.1, _LARGEST_CUTOFF)] = Field(
        description='Cutoff of the orbitals, such as "20 Ha", "40 Ry" or "544 eV".'
    )
    density_cutoff: Annotated[float, Cutoff(most=16 * _LARGEST_CUTOFF)] | None = Field(
        None, description="Cutoff of the density. Default: 4 x ecut, which is also the least."
    )
    grid: Annotated[_Mesh, Triple(Count(1, 4096))] | None = Field(
        None, description="FFT grid of the density. Default: the smallest fast one for the cutoff."
    )
    pseudopotentials: Annotated[dict[str, str] | str, ByElement()] | None = Field(
        None,
        description="Per element, a GTH entry name, a GTH file or a norm-conserving UPF file; "
        "or one folder or GTH family for all. Default: GTH for the functional.",
    )
    bands: Annotated[int, Count(1, 10**6)] | None = Field(
        None, description="Bands per spin. Default: the occupied ones, and more with smearing."
    )
    smearing: Annotated[str, _SMEARING] | None = Field(
        None, description="Smearing of the occupations, for metals. Needs smearing_width."
    )
    smearing_width: _SmallEnergy | None = Field(
        None, description='Width of the smearing, such as "0.01 Ha".'
    )
    charge: Annotated[float, Number(-1e5, 1e5)] = Field(
        0.0, description="Charge of the cell; positive when electrons are missing."
    )
    boundary: Annotated[str, _BOUNDARY] = Field(
        "periodic",
        description="Isolated for a molecule or ion, and slab for a sheet with vacuum along the "
        "third axis: neither sees its images, and eigenvalues count from the vacuum level.",
    )
    magnetization: Annotated[float, Number(-1e5, 1e5)] | None = Field(
        None,
        description="N(up) - N(down), held fixed. This, or initial moments on the atoms, "
        "turns spin on.",
    )
    kpts: Annotated[_Mesh, KPTS] = (1, 1, 1)
    kpts_shift: Annotated[_Mesh, KPTS_SHIFT] = (0, 0, 0)
    qpts: Annotated[_Mesh, KPTS] | None = Field(
        None, description="The mesh of exact exchange; each entry divides kpts. Default: kpts."
    )
    symmetry: Annotated[Any, AutoOrOff()] = Field(
        "auto",
        description="Auto uses the crystal's symmetry where it removes k-points, and never in "
        "dynamics; false turns it off.",
    )
    orbitals: Annotated[str, Choice("auto", "real", "complex")] = Field(
        "auto", description="The type of the orbitals; auto is real wherever that changes nothing."
    )
    dispersion: Annotated[str, DISPERSION] | None = Field(
        None, description="Grimme's dispersion correction; D3 has zero damping."
    )
    dispersion_three_body: Annotated[bool, Switch()] | None = Field(
        None, description="Whether D3 and D3BJ have the three-body term. Default: true, as in pw.x."
    )
    dispersion_functional: Annotated[str, XC] | None = Field(
        None, description="The functional whose dispersion parameters are taken. Default: xc."
    )
    dispersion_scale: Annotated[float, Number(0, 10)] | None = Field(
        None, description="The factor s6 of D2. Default: the functional's."
    )
    exchange: Annotated[str, _EXCHANGE] = Field(
        "auto",
        description="How exact exchange is computed: by ISDF, or direct, which is also called "
        "exact; auto takes the cheaper for this size.",
    )
    exchange_cutoff: Annotated[float | str, Choice("auto", "full", otherwise=Cutoff())] = Field(
        "auto", description="Cutoff of the pair densities, from ecut to 4 x ecut, which is full."
    )
    exchange_divergence: Annotated[str, _DIVERGENCE] = Field(
        "gygi-baldereschi",
        description="The G = 0 term of exchange, or a truncated kernel; extrapolated is pw.x's "
        "x_gamma_extrapolation. With an open boundary the default is wigner-seitz.",
    )
    rank: Annotated[float | str, Choice("auto", otherwise=Number(most=1e4))] = Field(
        "auto",
        description="The ISDF rank parameter t; auto is the smallest that meets fit_tolerance.",
    )
    fit: Annotated[str, Choice("auto", "global", "local")] = Field(
        "auto",
        description="Whether each grid point is fitted with all interpolation points, as in the "
        "paper, or only with those near it; auto is local in large cells.",
    )
    fit_tolerance: _SmallEnergy = Field(
        2e-5,
        description="Fit error of the exchange energy per atom, before the probe correction.",
    )
    points: Annotated[str, Choice("kmeans", "qrcp", aliases={"k-means": "kmeans"})] = Field(
        "kmeans", description="How the interpolation points are chosen."
    )
    weight: Annotated[float | str, _WEIGHT] = Field(
        "ssm", description="The weight of K-means, by name or as the exponent of the moduli."
    )
    probes: Annotated[int, Count(0, 10**5)] = Field(
        64, description="Random probes that correct the ISDF energy; 0 leaves it uncorrected."
    )
    stress: Annotated[bool, Switch()] = Field(
        False, description="Report the stress. The calculator computes it whenever it is asked."
    )
    tolerance: _SmallEnergy | None = Field(
        None,
        description='Convergence of the energy per atom, such as "1e-10 Ha". '
        "Default: what the default accuracy of energy and forces needs.",
    )
    max_iterations: Annotated[int, Count(1, 10**6)] = Field(
        200, description="The most density iterations of one SCF, over all its stages."
    )
    mixing: Annotated[str, _MIXING] = Field(
        "auto",
        description="The density mixer: pulay has no screening, kerker adds a metal's, and auto "
        "the screening that suits a metal or an insulator.",
    )
    mixing_beta: Annotated[float, Number(most=1)] = Field(
        0.9, description="The step of the density mixer, above 0 and at most 1."
    )
    seed: Annotated[int, Count(0, 2**63)] = Field(
        0, description="Every random choice follows from it."
    )
    start_from: Annotated[str, Text()] | None = Field(
        None, description="A store whose orbitals, or else whose density, start the first SCF."
    )
    threads: Annotated[int, Count(1, 4096)] | None = Field(
        None, description="Threads of a run in this process. Default: the cores granted."
    )

    @property
    def ecut_density(self) -> float:
        """`density_cutoff`, or its default."""
        return self.density_cutoff or 4 * self.ecut

    @property
    def open_axes(self) -> tuple[int, ...]:
        """The axes of the cell along which nothing repeats."""
        return OPEN_AXES[self.boundary]

    @model_validator(mode="before")
    @classmethod
    def _truncate_exchange(cls, values: dict[str, Any]) -> dict[str, Any]:
        if cls.read("boundary", values.get("boundary")) in ("isolated", "slab"):
            return {"exchange_divergence": "wigner-seitz"} | values
        return values

    @model_validator(mode="after")
    def _check_functional(self) -> Self:
        check_functional(self)
        return self

    @model_validator(mode="after")
    def _check_smearing(self) -> Self:
        if self.smearing and self.smearing_width is None:
            raise InputError('smearing needs a smearing_width, such as "0.01 Ha".')
        if not self.smearing and self.smearing_width is not None:
            raise InputError('smearing_width needs a smearing, such as "fermi-dirac".')
        return self

    @model_validator(mode="after")
    def _check_cutoffs(self) -> Self:
        full = 4 * self.ecut
        if self.density_cutoff is not None and self.density_cutoff < full * (1 - _ROUNDING):
            raise InputError(
                f"density_cutoff is {self.density_cutoff:g} Ha, but the density reaches "
                f"4 x ecut = {full:g} Ha. Raise it, or leave it out."
            )
        cutoff = self.exchange_cutoff
        if not isinstance(cutoff, str) and not (
            self.ecut * (1 - _ROUNDING) <= cutoff <= full * (1 + _ROUNDING)
        ):
            raise InputError(
                f"exchange_cutoff is {cutoff:g} Ha, but must lie between ecut = {self.ecut:g} Ha "
                f'and 4 x ecut = {full:g} Ha. Change it, or use "auto" or "full".'
            )
        return self

    @model_validator(mode="after")
    def _check_qpts(self) -> Self:
        plain = self.qpts and not isinstance(self.kpts, dict)  # ASE's needs the cell first
        if plain and any(k % q for k, q in zip(self.kpts, self.qpts or (), strict=True)):
            raise InputError(
                f"Each entry of qpts ({self.text('qpts')}) must divide that of kpts "
                f"({self.text('kpts')}). Change one of them, or leave qpts out."
            )
        return self

    @model_validator(mode="after")
    def _check_open_axes(self) -> Self:
        for name, plain in (("kpts", 1), ("qpts", 1), ("kpts_shift", 0)):
            mesh = getattr(self, name)
            if isinstance(mesh, tuple) and any(mesh[axis] != plain for axis in self.open_axes):
                which = "its third entry" if self.boundary == "slab" else "every entry"
                raise InputError(
                    f"{name} is {self.text(name)}, but with boundary = {self.boundary} nothing "
                    f"repeats across the vacuum. Set {which} to {plain}."
                )
        return self

    @model_validator(mode="after")
    def _check_probes(self) -> Self:
        if self.probes == 1:
            raise InputError("One probe gives no error bar. Set probes to 0, or to 2 or more.")
        return self
