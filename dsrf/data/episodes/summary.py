"""What `dsrf info` says of episodes."""

import re
import shlex
from typing import Any

import numpy as np

from dsrf.data.episodes.recording import Recording

_ACTION = re.compile(r"actions?")
# What a robot does not observe as it acts.
_BOOKKEEPING = re.compile(r"timestamps?|(frame_|episode_)?index|rewards?|dones?|success|(next[._]|meta/|action).*")


def summary(recording: Recording) -> dict[str, Any]:
    lengths = recording.lengths
    fields = {
        recording.short_name(key): f"{field.dtype} {field.shape[1:]}"
        + ", a camera" * bool(field.frame_shape)
        + f": {', '.join(field.names)}" * bool(field.names)
        + f", with {field.shape[0]:,} rows" * (field.shape[0] != recording.steps)
        for key, field in recording.fields.items()
    }
    return {
        "format": recording.format,
        "kind": "episodes",
        "episodes": len(lengths),
        "steps": recording.steps,
        "length": {"shortest": int(lengths.min()), "median": int(np.median(lengths)), "longest": int(lengths.max())},
        "fields": fields,
        "command": suggested_command(recording),
    }


def suggested_command(recording: Recording) -> str:
    """A policy for the field named "action", given the observations. With no such field, the first predicts itself."""
    fields = {recording.short_name(key): field for key, field in recording.fields.items() if field.dtype.kind in "fiub"}
    marked = [recording.short_name(key) for key in recording.fields if key.startswith(("obs/", "observation."))]
    given = [name for name in fields if (name in marked if marked else not _BOOKKEEPING.fullmatch(name))]
    moving = [name for name in given if fields[name].dtype.kind == "f" and not fields[name].frame_shape]
    target = next(filter(_ACTION.fullmatch, fields), moving[0] if moving else "FIELD")
    flags = ["--data", recording.origin, "--target", target, *["--given", ",".join(given)] * bool(given)]
    return shlex.join(["dsrf", "run", *flags, "--history", "2", "--horizon", "16"])
