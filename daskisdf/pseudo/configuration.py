"""Which shells a pseudo-atom has, and how many electrons are in each."""

# ruff: noqa: E741

from math import ceil

from ase.data import atomic_numbers

from daskisdf.pseudo.potential import HIGHEST_L, Pseudopotential

Shell = tuple[int, int]  # n, l

_FILLING_ORDER = sorted(
    ((n, l) for n in range(1, 8) for l in range(min(n, HIGHEST_L + 1))),
    key=lambda shell: (sum(shell), shell[0]),
)
# Against that order, these atoms move electrons into a d shell from the outer s or the f shell.
_FROM_S = {"Cr": 1, "Cu": 1, "Nb": 1, "Mo": 1, "Ru": 1, "Rh": 1, "Pd": 2, "Ag": 1, "Pt": 1, "Au": 1}
_FROM_F = {"La": 1, "Ce": 1, "Gd": 1, "Ac": 1, "Th": 2, "Pa": 1, "U": 1, "Np": 1, "Cm": 1}


def shell_occupations(pseudo: Pseudopotential) -> list[list[float]]:
    """For each l, the electrons in each shell of a minimal basis, lowest first."""
    shells = _valence_shells(pseudo.symbol, pseudo.valence)
    given = pseudo.electrons_by_l
    occupations = []
    for l in range(HIGHEST_L + 1):
        own = [count for (_, momentum), count in shells.items() if momentum == l]
        electrons, size = sum(own), len(own)
        if given and len(given) <= HIGHEST_L + 1:
            electrons = given[l] if l < len(given) else 0.0
            size = size if l < HIGHEST_L else 0  # an f shell may be frozen in the core
        full = _capacity(l)
        size = max(size, ceil(electrons / full))
        occupations.append([min(max(electrons - full * i, 0.0), full) for i in range(size)])
    return occupations


def lowest_valence_shell(pseudo: Pseudopotential, l: int) -> int:
    """The principal quantum number of the first shell of `l` outside the core."""
    shells = _valence_shells(pseudo.symbol, pseudo.valence)
    period = max(n for n, _ in shells)
    return min((n for n, momentum in shells if momentum == l), default=max(period, l + 1))


def _valence_shells(symbol: str, valence: float) -> dict[Shell, float]:
    number = atomic_numbers[symbol]
    shells: dict[Shell, float] = {}
    for shell in _FILLING_ORDER:
        if left := number - sum(shells.values()):
            shells[shell] = min(left, _capacity(shell[1]))
    period = max(n for n, _ in shells)
    for donor, moved in (((period, 0), _FROM_S), ((period - 2, 3), _FROM_F)):
        if symbol in moved:
            shells[donor] -= moved[symbol]
            shells[period - 1, 2] = shells.get((period - 1, 2), 0) + moved[symbol]
    core = number - valence
    for shell in sorted(shells):
        frozen = min(core, shells[shell])
        core -= frozen
        shells[shell] -= frozen
    empty = {(period, l): 0.0 for l in range(min(period, 2))}
    return empty | {shell: count for shell, count in shells.items() if count > 0}


def _capacity(l: int) -> int:
    return 2 * (2 * l + 1)
