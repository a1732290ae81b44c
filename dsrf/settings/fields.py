"""What a settings class is made of."""

import dataclasses
from typing import Annotated, Any, TypeVar, cast, dataclass_transform

import pydantic

Count = Annotated[int, pydantic.Field(ge=1)]
Positive = Annotated[float, pydantic.Field(gt=0)]
NonNegative = Annotated[float, pydantic.Field(ge=0)]
Fraction = Annotated[float, pydantic.Field(ge=0, le=1)]
Seed = Annotated[int, pydantic.Field(ge=0, lt=2**63)]

T = TypeVar("T")

# `--set eval.nfe=5` has no comma to show that it is a list.
Several = Annotated[
    tuple[T, ...], pydantic.BeforeValidator(lambda value: [value] if isinstance(value, str | int | float) else value)
]


def per_input(number: Any) -> pydantic.WrapValidator:
    """Validates one `number` for all of a model's inputs, or a table of them by name."""
    return pydantic.WrapValidator(
        lambda value, _: pydantic.TypeAdapter(dict[str, number] if isinstance(value, dict) else number).validate_python(
            value
        )
    )


BEFORE = "before"

_STRICT = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that validates its fields. A docstring under a field documents it."""
    return cast(type[T], pydantic.dataclasses.dataclass(cls, frozen=True, config=_STRICT))


def added(before: Any, default: Any = dataclasses.MISSING) -> Any:
    """A field that a release after the first added: `optimizer: Literal["adam", "muon"] = added("adam")`.

    `before` is how dsrf behaved without it, and is what stored work that lacks the key means. It never changes.
    `default`, by default the same, is for new work and may change.
    """
    return dataclasses.field(default=before if default is dataclasses.MISSING else default, metadata={BEFORE: before})


def tag(name: str) -> Any:
    """The `name` field that tells the members of a choice apart: `name: Literal["euler"] = tag("euler")`.

    A choice is written `Annotated[Euler | Heun, pydantic.Field(discriminator="name")]`.
    """
    return dataclasses.field(default=name, kw_only=True, repr=False)
