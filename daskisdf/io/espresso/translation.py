"""A whole pw.x input as a job of ours."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase import Atoms

from daskisdf.errors import SettingsError
from daskisdf.io.espresso.electrons import read_settings
from daskisdf.io.espresso.ions import check_start, read_command, read_parameters
from daskisdf.io.espresso.keywords import screen
from daskisdf.io.espresso.kpoints import read_sampling
from daskisdf.io.espresso.potentials import chosen
from daskisdf.io.espresso.replacement import offer, replacement_notes
from daskisdf.io.espresso.symmetry import read_usage
from daskisdf.io.espresso.syntax import PwInput, parse_input
from daskisdf.pseudo import with_plain_cutoff
from daskisdf.settings import Settings, UserSettings
from daskisdf.settings.functionals import SEMILOCAL

_Job = tuple[str, dict[str, Any], dict[str, Any], list[str]]


def translate(
    text: str, atoms: Atoms, folder: Path, command: str | None, overrides: Mapping[str, Any]
) -> _Job:
    """The command, the settings, the parameters and notes for the user.

    A `command` other than the file's takes its settings alone. `overrides` may hold both settings
    and parameters; whatever they replace is not asked of the file.
    """
    found = parse_input(text)
    try:
        return _translate(found, atoms, folder, command, overrides)
    except SettingsError as error:
        refusal = offer(error, found, set(atoms.symbols), folder, overrides)
    if isinstance(refusal, SettingsError):  # whatever would stop the offered run is said first
        trial = {k: v for k, v in {**overrides, **refusal.args[2]}.items() if v is not None}
        Settings.parse(_translate(found, atoms.copy(), folder, command, trial)[1])
    raise refusal


def _translate(
    found: PwInput, atoms: Atoms, folder: Path, command: str | None, overrides: Mapping[str, Any]
) -> _Job:
    unused = screen(found)
    notes = check_start(found)
    given = {name: value for name, value in overrides.items() if name in Settings.model_fields}
    if isinstance(UserSettings.read("ecut", given.get("ecut")), str):
        choice = {"pseudopotentials": chosen(found, set(atoms.symbols), folder, given)}
        given["ecut"] = with_plain_cutoff(given | choice, atoms.symbols)["ecut"]
    asked = found.word("calculation", "scf")
    if command is None or command == asked or (command, asked) == ("relax", "vc-relax"):
        command = read_command(found)
        parameters = read_parameters(found, command, overrides)
    else:
        notes.append(f"The file asks for {asked[:20]!r}; running {command} with its settings.")
        parameters = {}
    usage = read_usage(found, atoms)
    sampling = read_sampling(found, usage, given, notes)
    settings = read_settings(
        found, atoms, sampling, usage, folder, given, notes, dynamics=command == "md"
    )
    notes += replacement_notes(found, folder, given, settings["xc"])
    if len(sampling.added) and command != "scf":
        notes.append("The added k-points are left out; 'daskisdf bands' computes any afterwards.")
    elif len(sampling.added):
        parameters["extra_kpoints"] = sampling.added.round(12).tolist()
        if settings["xc"] not in SEMILOCAL:
            notes.append(
                "At the added k-points, exchange is with the orbitals of the mesh. pw.x takes "
                "those at each point's own k + q, so the eigenvalues agree only as the q-mesh "
                "converges."
            )
    if found.flag("tstress", False):
        settings.setdefault("stress", True)
    return command, settings, parameters, notes + unused
