"""What users can set, checked and converted to atomic units. Private."""

from daskisdf.settings.atoms import UserSettings, apply_moments, with_plain_mesh
from daskisdf.settings.electrons import Settings
from daskisdf.settings.model import UserModel
from daskisdf.settings.values import Choice, Count, Kind, Number, Points, Quantity, Switch, Text

__all__ = [
    "Choice",
    "Count",
    "Kind",
    "Number",
    "Points",
    "Quantity",
    "Settings",
    "Switch",
    "Text",
    "UserModel",
    "UserSettings",
    "apply_moments",
    "with_plain_mesh",
]
