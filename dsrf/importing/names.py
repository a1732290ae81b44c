"""What the names in a checkpoint mean."""

import re
from collections.abc import Iterator

_WRAPPERS = {"module", "_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}  # PyTorch's own.
_EMA = re.compile(r"((?<![a-z])(ema|swa)|Ema)(?![a-z])|EMA|shadow|averaged")
_LIVE = re.compile(r"online|collected_params|stored_params|backup")  # What an EMA keeps beside the averaged weights.

# The ends of names that a library has changed: the old form, then the new. {} is a weight's name.
_RENAMED = [
    ("{}_g", "parametrizations.{}.original0"),  # weight_norm
    ("{}_v", "parametrizations.{}.original1"),
    ("{}_orig", "parametrizations.{}.original"),  # spectral_norm
    ("{}_u", "parametrizations.{}.0._u"),
    ("{}_v", "parametrizations.{}.0._v"),
    ("query.{}", "to_q.{}"),  # diffusers' attention
    ("key.{}", "to_k.{}"),
    ("value.{}", "to_v.{}"),
    ("proj_attn.{}", "to_out.0.{}"),
]
_RULES = [
    (re.compile(r"(.*\.)?" + re.escape(one).replace(r"\{\}", r"(\w+)")), other)
    for pair in _RENAMED
    for one, other in (pair, pair[::-1])
]


def plain_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


def is_ema(prefix: str) -> bool:
    """Whether the weights under `prefix` are an EMA or a like average, to judge by that name."""
    last = max((match.end() for match in _EMA.finditer(prefix)), default=None)
    return last is not None and not _LIVE.search(prefix, last)


def other_names(name: str) -> Iterator[str]:
    """The names that other releases of PyTorch and diffusers give to the same tensor."""
    for pattern, other in _RULES:
        if match := pattern.fullmatch(name):
            yield (match[1] or "") + other.format(match[2])
