"""The base of every group of values that a user gives."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from daskisdf.errors import InputError
from daskisdf.settings.values import Kind, nearest, plain, spelling


class UserModel(BaseModel):
    """Takes values as users write them, holds them in atomic units, and raises `InputError`.

    Annotate each field with a `Kind` and give it a description: the command line's flags and the
    manual are made from both. A check across fields is a `model_validator(mode="after")` that
    raises `InputError`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    # Second names of fields, accepted wherever the first are. Output has the first.
    aliases: ClassVar[Mapping[str, str]] = {}
    # What other programs call a field; used only to answer an unknown name.
    foreign_names: ClassVar[Mapping[str, str]] = {}

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**self._given(values))
        except ValidationError as error:
            raise InputError("\n".join(map(self._explain, error.errors()))) from None

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        return cls(**{str(key): value for key, value in values.items()})

    @classmethod
    def named(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """The same values under the fields' own names, so that mappings can be merged."""
        named: dict[str, Any] = {}
        for key, value in values.items():
            name = cls.aliases.get(spelling(str(key)), spelling(str(key)))
            if name not in cls.model_fields:
                guess = cls.foreign_names.get(name) or nearest(name, cls.names())
                valid = f"The settings are {', '.join(cls.model_fields)}."
                raise InputError(
                    f"There is no setting {key!r:.60}. "
                    + (f"Did you mean {guess!r}?" if guess else valid)
                )
            if named.get(name) is None:
                named[name] = value
            elif value is not None and cls.read(name, value) != cls.read(name, named[name]):
                raise InputError(
                    f"{name} is given twice, as {named[name]!r:.30} and as {key} = {value!r:.30}. "
                    "Keep one."
                )
        return named

    @classmethod
    def names(cls) -> list[str]:
        return [*cls.model_fields, *cls.aliases]

    @classmethod
    def read(cls, name: str, value: Any) -> Any:
        """The value of one field in its inner form, checked by itself; `None` if it is not set."""
        value, kind = cls._given({name: value}).get(name), cls.kind(name)
        return value if value is None or kind is None else kind.read(plain(value), name)

    @classmethod
    def kind(cls, name: str) -> Kind | None:
        field = cls.model_fields[name]
        optional = [note for option in get_args(field.annotation) for note in get_args(option)]
        return next((note for note in [*field.metadata, *optional] if isinstance(note, Kind)), None)

    @classmethod
    def default_text(cls, name: str) -> str | None:
        """A field's default for people to read, if it has one other than `None`."""
        field = cls.model_fields[name]
        return (
            None if field.is_required() or field.default is None else cls._text(name, field.default)
        )

    def text(self, name: str) -> str:
        return self._text(name, getattr(self, name))

    def as_input(self) -> dict[str, Any]:
        """A JSON-able mapping that `parse` turns into an identical model."""
        return self.model_dump(mode="json")

    def replace(self, **internal_values: Any) -> Self:
        """A checked copy with some fields changed; the new values are in atomic units."""
        return self.parse(self.model_copy(update=self.named(internal_values)).as_input())

    @classmethod
    def _text(cls, name: str, value: Any) -> str:
        return (cls.kind(name) or Kind()).text(value)

    @classmethod
    def _given(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """`None` asks for the default, unless the field can be `None`, which "none" also gives."""
        given = {}
        for name, value in cls.named(values).items():
            if type(None) in get_args(cls.model_fields[name].annotation):
                is_none = isinstance(value, str) and spelling(value) == "none"
                given[name] = None if is_none else value
            elif value is not None:
                given[name] = value
        return given

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return str(cause)
        name = str(problem["loc"][0]) if problem["loc"] else "settings"
        if problem["type"] == "missing":
            return f"{name} is required. {cls.model_fields[name].description or ''}".strip()
        return f"{name} cannot be {problem['input']!r:.60}: {problem['msg']}."


def given(model: type[UserModel], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `flags` that belong to `model` and have a value, under their own names."""
    return model.named({name: flags[name] for name in model.names() if flags.get(name) is not None})
