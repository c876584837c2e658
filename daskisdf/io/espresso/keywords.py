"""What becomes of each keyword of pw.x: read, ignored as harmless, remarked on, or refused."""

from collections.abc import Callable

from daskisdf.io.espresso.idle import is_idle
from daskisdf.io.espresso.syntax import Entry, PwInput
from daskisdf.io.text import parse_number
from daskisdf.settings.values import nearest

_READ = """
    calculation nstep dt max_seconds forc_conv_thr pseudo_dir restart_mode ibrav celldm a b c cosab
    cosac cosbc nat ntyp space_group uniqueb origin_choice rhombohedral nbnd tot_charge nspin
    tot_magnetization starting_magnetization ecutwfc ecutrho ecutfock nr1 nr2 nr3 occupations
    degauss smearing input_dft exx_fraction screening_parameter exxdiv_treatment nqx1 nqx2 nqx3
    x_gamma_extrapolation vdw_corr london london_s6 conv_thr electron_maxstep nosym ion_dynamics
    ion_temperature ion_velocities tempw nraise force_symmorphic use_all_frac nosym_evc
    dftd3_version dftd3_threebody assume_isolated ecutvcut
    ion_positions upscale noinv tstress cell_dynamics press press_conv_thr cell_dofree
"""
# These steer pw.x's files, output or solvers, or belong to a switch that is refused when on.
_HARMLESS = """
    title verbosity outdir wfcdir prefix wf_collect disk_io iprint tprnfor max_xml_steps
    lkpoint_dir memory point_label_type vdw_table_name no_t_rev nr1b nr2b nr3b la2f report
    starting_spin_angle spline_ps ace n_proj scdm scdmden scdmgrd nscdm gau_parameter
    adaptive_thr conv_thr_init conv_thr_multi mixing_mode mixing_beta mixing_ndim mixing_fixed_ns
    diagonalization ortho_para diago_thr_init diago_cg_maxiter diago_ppcg_maxiter diago_david_ndim
    diago_rmm_ndim diago_rmm_conv diago_gs_nblock diago_full_acc tqr real_space tq_smoothing
    pot_extrapolation wfc_extrapolation bfgs_ndim tgdiis_step w_1 w_2 trust_radius_max
    trust_radius_min trust_radius_ini tolp delta_t fire_alpha_init fire_falpha fire_nmin fire_f_inc
    fire_f_dec fire_dtmax nhgrp fnhscl cell_temperature temph fnoseh treinit_gvecs
    wmass cell_factor fnosep nhpcl nhptyp ndega
    edir emaxpos eopreg eamp efield efield_cart efield_phase gdir nppstr nberrycyc zgate relaxz
    block block_1 block_2 block_height angle1 angle2 lambda fixed_magnetization lforcet ecfixed
    q2sigma lda_plus_u_kind u_projection_type starting_ns_eigenvalue esm_bc esm_w esm_efield
    esm_nfit ts_vdw_econv_thr ts_vdw_isolated xdm_a1 xdm_a2 fcp_mu
    degauss_cond nbnd_cond nelec_cond gcscf_mu gcscf_conv_thr gcscf_beta hubbard_occ esm_a
    dmft_prefix pol_type sic_energy
"""
# These can change what pw.x gives, though not the physics that is asked for. Each has a test for
# whether it does so in this input, and what daskisdf does instead.
_DIFFERING: list[tuple[str, Callable[[Entry, PwInput], bool], str]] = [
    (
        "scf_must_converge",
        lambda entry, _: not entry.flag,
        "an SCF that does not converge ends the run, where pw.x would go on. Raise "
        "electron_maxstep or conv_thr if it does",
    ),
    (
        "exx_maxstep",
        lambda entry, _: entry.integer < 100,
        "exchange is iterated until it converges, where pw.x may stop early",
    ),
    (
        "etot_conv_thr",
        lambda _, found: found.word("calculation", "scf").endswith("relax"),
        "the relaxation ends by forces and stress alone, so it may end sooner than in pw.x",
    ),
    (
        "startingpot startingwfc",
        lambda entry, _: entry.word == "file",
        "pw.x's files cannot be read. The SCF starts from the atoms, and may find another state",
    ),
    (
        "starting_charge",
        lambda entry, _: entry.number != 0,
        "the SCF starts with no charge on any one species, and may find another state",
    ),
    (
        "nr1s nr2s nr3s",
        lambda entry, found: entry.integer not in (0, found.integer(entry.name[:3], 0)),
        "there is no smooth grid to set, and one that is too coarse changes pw.x's energy",
    ),
    (
        "tbeta_smoothing",
        lambda entry, _: entry.flag,
        "the projectors are taken as they are, and smoothing them changes pw.x's energy",
    ),
    (
        "symmetry_with_labels use_spinflip",
        lambda entry, _: entry.flag,
        "no symmetry is imposed between species or spins, so the SCF may find a lower state",
    ),
    (
        "localization_thr",
        lambda entry, _: entry.number > 0,
        "exchange leaves out no pair of orbitals, so the energy is that of localization_thr = 0",
    ),
    ("refold_pos", lambda entry, _: entry.flag, "positions are stored unwrapped"),
]
# Physics that daskisdf lacks, with the value that switches it off.
_LACKING: dict[str, dict[str, bool | float | str]] = {
    "electric fields": dict.fromkeys(["tefield", "dipfield", "lelfield", "gate"], False),
    "Berry phases": {"lberry": False, "lorbm": False},
    "electrodes or solvents": dict.fromkeys(["lfcp", "lfcpopt", "lgcscf", "trism"], False),
    "non-collinear spin": {"noncolin": False, "lspinorb": False},
    "constraints on spin": {"constrained_magnetization": "none", "b_field": 0.0},
    "DFT+U": {"lda_plus_u": False, "dmft": False}
    | {f"hubbard_{x}": 0.0 for x in ("u", "v", "j", "j0", "alpha", "beta", "u_back", "alpha_back")},
    "dispersion other than standard D2 and D3": dict.fromkeys(["ts_vdw", "mbd_vdw", "xdm"], False)
    | {"london_rcut": 200.0, "london_c6": -1.0, "london_rvdw": -1.0},
    "modified kinetic energy": {"qcutz": 0.0},
    "Yukawa exchange or RPA correlation": {"yukawa": 0.0, "lecrpa": False},
    "Wannier functions": {"use_wannier": False},
    "occupations set by hand": {"one_atom_occupations": False, "twochem": False},
    "polaron or scissor corrections": dict.fromkeys(["sic_gamma", "sci_vb", "sci_cb"], 0.0),
    "force fields or QM/MM": {"nextffield": 0.0, "tqmmm": False},
    "ensembles of functionals": {"ensemble_energies": False},
    "removal of rigid rotations": {"remove_rigid_rot": False},
}
_LACKING_CARDS = {
    "ATOMIC_FORCES": "external forces",
    "CONSTRAINTS": "constraints other than fixed coordinates",
    "HUBBARD": "DFT+U",
    "OCCUPATIONS": "occupations set by hand, other than tot_charge and tot_magnetization",
    "TOTAL_CHARGE": "changes of the charge along a path",
}
# What to write in place of a keyword that pw.x has dropped, or of physics that has another name.
_INSTEAD = {
    "nelec": "use tot_charge",
    **dict.fromkeys(["nelup", "neldw", "multiplicity"], "use tot_magnetization"),
    "xc_type": "use input_dft",
    **dict.fromkeys(
        ["tefield", "dipfield"],
        "for a dipole correction, remove tefield and dipfield and give --boundary slab",
    ),
}


def screen(found: PwInput) -> list[str]:
    """Notes on the keywords that are not followed. Those that change the physics are refused."""
    read = _READ.split()
    harmless = _HARMLESS.split() + [name for names, *_ in _DIFFERING for name in names.split()]
    lacking = {name: (what, off) for what, each in _LACKING.items() for name, off in each.items()}
    for name, values in found.keywords.items():
        remedy = _INSTEAD.get(name, "remove it to run without")
        for entry in () if is_idle(name, found) else values.values():
            if name in lacking:
                what, off = lacking[name]
                if not _equals(entry, off):
                    raise entry.refusal(f"daskisdf has no {what}; {remedy}.")
            elif name not in read and name not in harmless:
                guess = name not in _INSTEAD and nearest(name, [*read, *harmless, *lacking])
                raise entry.line.error(
                    f"the keyword {name} is unknown or not supported; "
                    + (f"did you mean {guess}?" if guess else remedy)
                )
    idle_cards = [name for name in found.cards if is_idle(name, found)]
    for name, card in found.cards.items():
        if name in _LACKING_CARDS and name not in idle_cards:
            raise card.line.error(
                f"the card {name} is not supported: daskisdf has no {_LACKING_CARDS[name]}; "
                "remove it to run without"
            )
    return _notes(found, [name for name in found.keywords if name not in read] + idle_cards)


def _notes(found: PwInput, ignored: list[str]) -> list[str]:
    notes = []
    for names, matters, instead in _DIFFERING:
        entries = [x for name in names.split() for x in found.keywords.get(name, {}).values()]
        if given := dict.fromkeys(entry.name for entry in entries if matters(entry, found)):
            notes.append(f"Not followed: {', '.join(given)}. Here {instead}.")
            ignored = [name for name in ignored if name not in given]
    if ignored:
        notes.append(f"Ignored, since they do not change the result: {', '.join(ignored)}.")
    return notes


def _equals(entry: Entry, off: bool | float | str) -> bool:
    if isinstance(off, bool):
        return entry.flag == off
    return entry.word == off if isinstance(off, str) else parse_number(entry.text) == off
