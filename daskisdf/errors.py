"""The errors a user can meet."""

from collections.abc import Mapping

from ase.calculators.calculator import SCFError


class InputError(ValueError):
    """The input cannot be run. The message names the cause and the remedy."""


class ConvergenceError(SCFError):
    """An iteration ran out of steps before it reached its tolerance."""


class SettingsError(InputError):
    """The input can be run with other settings, which each front door spells in its own way.

    `changes` holds their user values, and `None` for those to leave out. `aim` follows "To".
    """

    def __init__(self, cause: str, aim: str, changes: Mapping[str, object]) -> None:
        super().__init__(cause, aim, changes)

    def __str__(self) -> str:
        cause, aim, changes = self.args
        keywords = [f"{name}={value!r}" for name, value in changes.items() if value is not None]
        return f"{cause} To {aim}, set {', '.join(keywords)}."
