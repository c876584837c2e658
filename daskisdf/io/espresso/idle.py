"""The keywords and cards that pw.x reads and then, in this input, makes no use of."""

import re
from collections.abc import Callable

from daskisdf.io.espresso.syntax import PwInput

# pw.x shares its namelists with cp.x, and takes that program's keywords without a word.
_OF_CP = """
    isave ndr ndw ekin_conv_thr refg tefield2 saverho tabps ref_alat sic sic_epsilon sic_alpha
    force_pairing step_pen a_pen sigma_pen alpha_pen emass emass_cutoff emass_emin emass_cutoff_emin
    orthogonalization ortho_eps ortho_max electron_dynamics electron_damping electron_damping_emin
    electron_velocities electron_temperature ekincw fnosee ampre grease n_inner fermi_energy rotmass
    occmass rotation_damping occupation_damping rotation_dynamics occupation_dynamics tcg maxiter
    etresh passop epol epol2 efield2 occupation_constraints niter_cg_restart niter_cold_restart
    lambda_cold tcpbo dt_emin pre_state iesr ion_radius ion_damping tranp amprp greasp ion_nstepe
    ion_maxstep cell_parameters cell_velocities greash cell_nstepe cell_damping diis_.*
"""
# These belong to a switch that is refused when on: lfcp, lgcscf, trism, lda_plus_u or ESM's walls.
_OF_SWITCHES = """
    fcp_.* freeze_all_atoms gcscf_.* esm_debug esm_debug_gpmax esm_zb nsolv closure tempv ecutsolv
    solute_.* rmax_lj rmax1d starting[13]d smear[13]d rism[13]d_.* mdiis[13]d_.* laue_.*
    hubbard_parameters hub_pot_fix orbital_resolved reserv reserv_back backall l1?back
"""
_OF_OTHER_VERSIONS = "diago_diis_ndim exx_type input_xml_schema_file"  # algorithms, and a file


def _is_static(found: PwInput) -> bool:
    return found.word("calculation", "scf") == "scf"


def _has_no_field(found: PwInput) -> bool:
    is_flat = found.number("eamp", 0.001) == 0 and not found.flag("dipfield", False)
    return is_flat or not found.flag("tefield", False)


def _has_no_d2(found: PwInput) -> bool:
    is_named = found.word("vdw_corr", "none") in ("grimme-d2", "dft-d")
    return not (is_named or found.flag("london", False))


def _has_no_occupations(found: PwInput) -> bool:
    return found.word("occupations", "fixed") != "from_input"


# Patterns of names, and when they are idle. Cards are in capitals.
_IDLE: dict[str, Callable[[PwInput], bool]] = {
    f"{_OF_CP} {_OF_SWITCHES} {_OF_OTHER_VERSIONS} SOLVENTS": lambda _: True,
    "tefield dipfield": _has_no_field,
    "hubbard_(u|v|j|j0|alpha|beta)(_back)?": lambda found: not found.flag("lda_plus_u", True),
    "london_rcut london_c6 london_rvdw": _has_no_d2,
    "one_atom_occupations OCCUPATIONS": _has_no_occupations,
    "CONSTRAINTS": _is_static,
}


def is_idle(name: str, found: PwInput) -> bool:
    """Whether the keyword or card leaves pw.x's result of this input as it is."""
    return any(
        re.fullmatch("|".join(patterns.split()), name) and holds(found)
        for patterns, holds in _IDLE.items()
    )
