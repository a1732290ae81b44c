"""How an imported network is called: the order of its arguments, its classes, and its guidance."""

import ast
import dataclasses
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from dsrf.errors import InputError
from dsrf.settings import NonNegative, settings

PLAIN_CALLS = ("t,x", "x,t")
"""After these, a network also gets its class or its condition, if it has one."""


@settings
class Conventions:
    """What the owner's sampler does with the network's inputs."""

    classes: int = 0
    """The number of classes, if `one_hot` or `nulls` bears on them."""
    one_hot: bool = False
    """The class is passed as a float32 one-hot vector."""
    nulls: dict[str, Any] = dataclasses.field(default_factory=dict)
    """For some inputs, the number or the array that means "no condition"."""
    guidance: NonNegative = 1.0
    """The scale of classifier-free guidance against those nulls; 1 is none."""
    interval: tuple[float, float] | None = None
    """The network's own times between which it is guided."""


class Argument(NamedTuple):
    keyword: str
    """Empty for a positional argument."""
    name: str | None
    """`t`, `x` or an input. With None, the argument is `constant`."""
    constant: Any = None


def parse_call(call: str) -> tuple[Argument, ...]:
    arguments = tuple(_argument(word, call) for word in call.split(","))
    names, keywords = [one.name for one in arguments], [one.keyword for one in arguments if one.keyword]
    if "t" not in names or "x" not in names:
        raise InputError(
            f"--call {call} must name the state as x and the time as t, whatever the network calls them, "
            "as in --call x,mask,mu,t or --call sample=x,timestep=t."
        )
    if len(set(keywords)) < len(keywords) or not all(
        one.keyword for one in arguments[len(arguments) - len(keywords) :]
    ):
        raise InputError(f"--call {call} is no valid call. Put the keywords last, and name each of them once.")
    return arguments


def named_inputs(call: str) -> list[str]:
    """The inputs that `call` names, in its order."""
    return list(dict.fromkeys(one.name for one in parse_call(call) if one.name and one.name not in ("t", "x")))


def renamed_call(arguments: Iterable[Argument], old: str, new: str) -> str:
    values = ((one.keyword, new if one.name == old else one.name or repr(one.constant)) for one in arguments)
    return ",".join(f"{keyword}={value}" if keyword else value for keyword, value in values)


def bind(arguments: Iterable[Argument], values: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """The positional and the keyword arguments of a call, from `t`, `x` and the inputs by name."""
    bound = [(one.keyword, values[one.name] if one.name else one.constant) for one in arguments]
    return [value for keyword, value in bound if not keyword], {keyword: value for keyword, value in bound if keyword}


def _argument(word: str, call: str) -> Argument:
    keyword, _, value = (part.strip() for part in word.rpartition("="))
    if not keyword or keyword.isidentifier():
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):  # As its manual lists them.
            return Argument(keyword, None, ast.literal_eval(value))
        if all(part.isidentifier() for part in value.split(".")):
            return Argument(keyword, value)
    raise InputError(
        f"--call {call} has '{word}'. Each argument is t, x, an input's name, None, True, False or a number, "
        "and may follow KEYWORD=."
    )
