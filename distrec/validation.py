"""Validated settings: the field types, and messages that list every mistake at once."""

import difflib
import functools
import numbers
import re
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, TypeGuard, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from distrec.errors import Mistakes

M = TypeVar("M", bound="Model")


class Model(pydantic.BaseModel):
    """Frozen settings that refuse unknown keys."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def conflicts(cls, given: dict[str, Any]) -> list[str]:
        """What is wrong with giving these keys together, whatever is wrong with their values."""
        return []


class Table(Model):
    """A table in which one key, `chooser`, decides which of the others apply."""

    chooser: ClassVar[str] = "kind"
    required: ClassVar[dict[str, tuple[str, ...]]]
    allowed: ClassVar[dict[str, tuple[str, ...]]]

    @classmethod
    def conflicts(cls, given: dict[str, Any]) -> list[str]:
        choice = str(given.get(cls.chooser, cls.model_fields[cls.chooser].default)).strip().lower()
        if choice not in cls.allowed:
            return []
        fits = {cls.chooser, *cls.required.get(choice, ()), *cls.allowed[choice]}
        setting = f'{cls.chooser} = "{choice}"'
        return [f"{setting} needs {key}" for key in cls.required.get(choice, ()) if key not in given] + [
            f"{key} has no meaning for {setting}" for key in given if key in cls.model_fields and key not in fits
        ]

    def filled_in(self) -> dict[str, Any]:
        """The keys that apply, with their defaults."""
        choice = getattr(self, self.chooser)
        keys = {self.chooser, *self.required.get(choice, ()), *self.allowed[choice]}
        return self.model_dump(mode="json", include=keys, exclude_none=True)


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _four(value: Any) -> Any:
    if not hasattr(value, "__len__") or isinstance(value, str) or len(value) != 4:
        raise ValueError("expected four integers, for x, y, z and t")
    return tuple(value)


def _complex(value: Any) -> complex:
    """A number, a pair [re, im], or text such as "1-2i". TOML has no complex numbers."""
    try:
        if isinstance(value, list | tuple) and len(value) == 2:
            number = complex(*map(float, value))
        elif isinstance(value, str):
            number = complex(value.replace(" ", "").replace("i", "j"))
        elif isinstance(value, numbers.Complex) and not isinstance(value, bool):
            number = complex(value)
        else:
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError('expected a number, a pair [re, im], or text such as "1-2i"') from None
    if not abs(number) < float("inf"):
        raise ValueError("expected a finite number")
    return number


def is_path(value: Any) -> TypeGuard[str]:
    return isinstance(value, str) and value != "" and "\0" not in value


def _paths(value: Any) -> Any:
    paths = [value] if isinstance(value, str) else value
    if not isinstance(paths, list | tuple) or not paths or not all(map(is_path, paths)):
        raise ValueError("expected a path, a glob, or a list of them")
    return paths


def one_message(expected: str) -> pydantic.WrapValidator:
    """For a union of types, each of which would complain in its own words."""

    def check(value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except pydantic.ValidationError:
            raise ValueError(f"expected {expected}") from None

    return pydantic.WrapValidator(check)


Real = Annotated[float, BeforeValidator(_not_a_truth_value)]
Positive = Annotated[Real, Field(gt=0)]
Natural = Annotated[int, BeforeValidator(_not_a_truth_value), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_a_truth_value), Field(ge=1)]
Complex = Annotated[Any, BeforeValidator(_complex), pydantic.PlainSerializer(lambda z: [z.real, z.imag])]
Bytes = Annotated[pydantic.ByteSize, Field(ge=1), one_message('a size such as "2GB" or "1.5GiB"')]
Extents = Annotated[tuple[Count, ...], BeforeValidator(_four)]
Paths = Annotated[tuple[str, ...], BeforeValidator(_paths)]
AnyCase = BeforeValidator(_lower_case)


def validate(
    model: type[M], data: Mapping[str, Any], where: str, look_further: Callable[[Any, Mistakes], None] | None = None
) -> M:
    """The model of these data, or an InputError with a line for each mistake.

    If there are any, `look_further` may add those that it can find in the data all the same.
    """
    mistakes, data = Mistakes(), _with_plain_keys(data)
    try:
        valid = model.model_validate(data)
    except pydantic.ValidationError as error:
        for mistake in error.errors():
            mistakes.add(_explain(model, mistake))
    for path, kind in _tables(model).items():
        table = functools.reduce(lambda outer, key: outer.get(key) if isinstance(outer, dict) else None, path, data)
        for conflict in kind.conflicts(table) if isinstance(table, dict) else ():
            mistakes.add(f"{'.'.join(path)}: {conflict}.".lstrip(": "))
    if look_further and len(mistakes):
        look_further(data, mistakes)
    mistakes.raise_any(where)
    return valid


def _with_plain_keys(data: Any) -> Any:
    """Keys in lower case, unless that would merge two, and without those set to None."""
    if not isinstance(data, Mapping):
        return data
    lowered = [key.lower() for key in data]
    return {
        key if lowered.count(key.lower()) > 1 else key.lower(): _with_plain_keys(value)
        for key, value in data.items()
        if value is not None
    }


def reason_for(mistake: Mapping[str, Any]) -> str:
    if mistake["type"] == "model_type":
        return "expected a table"
    reason = str(mistake["msg"]).removeprefix("Value error, ").replace("Input should be", "expected").rstrip(".")
    options = re.findall(r"'([^']*)'", reason) if mistake["type"] == "literal_error" else []
    close = difflib.get_close_matches(str(mistake["input"]), options, n=1)
    return f"{reason}. Did you mean {close[0]!r}?" if close else reason.replace("a valid tuple", "a list")


def _explain(model: type[Model], mistake: Mapping[str, Any]) -> str:
    location = mistake["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if mistake["type"] == "missing":
        return f"{key} is missing."
    if mistake["type"] == "extra_forbidden":
        return f"{key} is not a known key. {_suggestion(model, location)}"
    subject = key if isinstance(mistake["input"], Mapping) else f"{key} = {mistake['input']!r}"
    return f"{subject}: {reason_for(mistake)}.".lstrip(": ").replace("?.", "?")


def _suggestion(model: type[Model], location: tuple[Any, ...]) -> str:
    tables = {path: list(kind.model_fields) for path, kind in _tables(model).items()}
    *table, name = map(str, location)
    known = tables[tuple(table)]
    homes = [f"[{'.'.join(path)}]" for path, keys in tables.items() if path and name in keys]
    if close := difflib.get_close_matches(name, known, n=1, cutoff=0.8 if homes else 0.6):
        return f"Did you mean {close[0]}?"
    return f"It belongs in {' or '.join(homes)}." if homes else f"The keys are {', '.join(known)}."


def _tables(model: type[Model], path: tuple[str, ...] = ()) -> dict[tuple[str, ...], type[Model]]:
    """A model and each model inside it, by their places."""
    tables = {path: model}
    for name, field in model.model_fields.items():
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and not typing.get_args(kind) and issubclass(kind, Model):
                tables |= _tables(kind, (*path, name))
    return tables
