"""Frozen, validated dataclasses, and their way to and from plain dictionaries."""

import dataclasses
import decimal
import difflib
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeVar, dataclass_transform, get_args, get_origin

import pydantic

from jaxsep.errors import UserError, suggestion

T = TypeVar("T")

Probability = Annotated[float, pydantic.Field(ge=0, le=1)]


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings(cls: type[T]) -> type[T]:
    """Makes a frozen, keyword-only dataclass whose fields are coerced and checked by their types.

    A wrong value or an unknown field raises `UserError`. Checks across fields go in
    `__post_init__`, raising `UserError` too.

    Args:
        cls: A class whose fields are annotated, as for `dataclasses.dataclass`.
    """
    cls._known_fields_only = pydantic.model_validator(mode="before")(  # type: ignore[attr-defined]
        classmethod(_known_fields_only)  # type: ignore[arg-type]
    )
    cls._exponents_read = pydantic.field_validator("*", mode="before")(  # type: ignore[attr-defined]
        classmethod(_exponents_read)  # type: ignore[arg-type]
    )
    config = pydantic.ConfigDict(allow_inf_nan=False)
    made: Any = pydantic.dataclasses.dataclass(cls, frozen=True, kw_only=True, config=config)
    validate = made.__init__

    @functools.wraps(validate)
    def init(self: T, **fields: Any) -> None:
        try:
            validate(self, **fields)
        except pydantic.ValidationError as error:
            raise UserError(_explain(error)) from None
        object.__setattr__(self, "_given", tuple(fields))

    made.__init__ = init
    return made


def written_fields(config: Any) -> tuple[str, ...]:
    """The fields that were named in making `config`. None count for a copy, which names all."""
    given = getattr(config, "_given", ())
    return given if len(given) < len(dataclasses.fields(config)) else ()


def to_dict(config: Any) -> dict[str, Any]:
    """Nested dictionaries and lists, fit for JSON. `type(config)(**result)` is the way back."""
    return _plain(dataclasses.asdict(config))


def override(config: T, changes: Mapping[str, Any]) -> T:
    """A copy of a config with some values replaced. They are checked as in a new one.

    Args:
        config: A whole `Config`, or any group of settings in it.
        changes: The new values, each under a dotted path such as "train.batch_size".
    """
    fields = to_dict(config)
    try:
        for path, value in changes.items():
            _group_of(fields, path)[path.rpartition(".")[2]] = value
        changed = type(config)(**fields)
    except UserError:
        _check_paths(config, changes)
        raise
    if hook := getattr(changed, "_after_override", None):
        hook(changes)
    return changed


def leaves(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted path and the value of each field in what `to_dict` gives."""
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _group_of(fields: dict[str, Any], path: str) -> dict[str, Any]:
    for part in path.split(".")[:-1]:
        if not isinstance(fields.get(part), dict):
            nested = [key for key, child in fields.items() if isinstance(child, dict)]
            hint = f" {suggestion(part, nested)}" if nested else ""
            raise UserError(f"{path}: there is no group of fields called {part!r}.{hint}")
        fields = fields[part]
    return fields


def _check_paths(config: Any, changes: Mapping[str, Any]) -> None:
    """Explains a field that is looked for in the wrong group, or a value given to a whole group."""
    values = dict(leaves(to_dict(config)))
    known = {path.rsplit(".", up)[0] for path in values for up in range(path.count(".") + 1)}
    for path, value in changes.items():
        inside = [name for name in values if name.startswith(f"{path}.")]
        if inside and not isinstance(value, Mapping) and not dataclasses.is_dataclass(value):
            raise UserError(
                f"{path} is a group of fields, and cannot be {value!r}. "
                f"Set one of them, as in {inside[0]}={values[inside[0]]}."
            ) from None
        group, _, name = path.rpartition(".")
        if path in known or _is_free_form(config, group):
            continue
        if not group:
            names = {place.rpartition(".")[2] for place in known}
            name = next(iter(difflib.get_close_matches(name.lower(), names, 1)), name)
        # A mistyped group has its own message.
        if places := _elsewhere(name if not group or group in known else path, known):
            offer = " or ".join(map(repr, places))
            raise UserError(f"unknown field {path!r}. Did you mean {offer}?") from None


def _is_free_form(config: Any, group: str) -> bool:
    """Whether the group is a mapping, whose keys the user chooses."""
    found = functools.reduce(lambda x, name: getattr(x, name, None), group.split("."), config)
    return isinstance(found, Mapping)


def _elsewhere(ending: str, known: set[str]) -> list[str]:
    return sorted(path for path in known if f".{path}".endswith(f".{ending}"))


def _exponents_read(cls: Any, value: Any, info: pydantic.ValidationInfo) -> Any:
    """Pydantic takes the text 1e5 for a float only, and not for a whole number."""
    if not _holds_whole_numbers(cls.__pydantic_fields__[info.field_name].annotation):
        return value
    if isinstance(value, list | tuple):
        return [_exponents_read(cls, item, info) for item in value]
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d+\.?\d*[eE]\+?\d\d?", value.strip()):
        number = decimal.Decimal(value)
        return int(number) if number == int(number) else value
    return value


def _holds_whole_numbers(kind: Any) -> bool:
    parts = get_args(kind)[:1] if get_origin(kind) is Annotated else get_args(kind)
    parts = tuple(part for part in parts if part not in (type(None), ...))
    return all(map(_holds_whole_numbers, parts)) if parts else kind is int


def _known_fields_only(cls: Any, given: Any) -> Any:
    names = given if isinstance(given, Mapping) else getattr(given, "kwargs", None) or {}
    known = [field.name for field in dataclasses.fields(cls)]
    for name in names:
        if name not in known:
            raise UserError(f"unknown field {name!r}. {suggestion(str(name), known)}")
    return given


def _explain(error: pydantic.ValidationError) -> str:
    first = error.errors()[0]
    where = ".".join(str(part) for part in first["loc"])
    if first["type"] == "value_error":
        what = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        what = "a value is required."
    elif first["type"] in ("int_parsing", "int_from_float"):
        what = f"write a whole number, such as 100 or 1e5, not {first['input']!r}."
    elif first["type"] == "dataclass_type":
        what = f"give a {first['ctx']['class_name']} or its fields, not {first['input']!r}."
    else:
        what = f"{first['msg'][0].lower()}{first['msg'][1:]}, not {first['input']!r}."
    return f"{where}: {what}" if where else what


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(child) for key, child in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(child) for child in value]
    return value
