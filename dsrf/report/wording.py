"""Numbers and names as a reader wants them."""

import math
from collections.abc import Sequence

_METRICS = {
    "swd": "SWD",
    "fid": "FID",
    "kid": "KID",
    "frechet": "Fréchet distance",
    "detector_auc": "detector AUC",
    "marginal_error": "marginals' error",
    "pair_error": "pairs' error",
    "spread_error": "standard deviations' error",
    "correlation_error": "neighbours' correlation error",
    "energy_score": "energy score",
    "teacher_gap": "gap to the teacher",
    "distance_moved": "distance moved",
    "nearer_own_source": "share of results nearer their own source",
    "condition_use": "use of the condition",
    "spread_ratio": "spread ratio",
    "action_error": "action error",
    "task_score": "task score",
    "forbidden_share": "forbidden share",
    "seconds_per_100k": "seconds for 100,000 samples",
}
_ABSENT = "n/a"


def metric_name(metric: str) -> str:
    """`frechet_pixels` reads "Fréchet distance (pixels)"."""
    kind, _, features = metric.partition("_")
    if features and kind in ("frechet", "kid", "precision", "recall"):
        return f"{_METRICS.get(kind, kind)} ({features})"
    return _METRICS.get(metric, metric)


def higher_is_better(metric: str) -> bool:
    return metric.startswith(("precision", "recall", "condition_use", "task_score", "nearer_own"))


def badness(metric: str, value: float) -> float:
    """A number that is lower for the better of two values."""
    return abs(value - 1) if metric == "spread_ratio" else -value if higher_is_better(metric) else value


def aim(metric: str) -> str:
    return "1 is best" if metric == "spread_ratio" else f"{'higher' if higher_is_better(metric) else 'lower'} is better"


def is_share(metric: str) -> bool:
    errors = ("forbidden_share", "marginal_error", "pair_error", "spread_error")
    return metric in errors or metric.startswith(("precision", "recall", "condition_use", "nearer_own"))


def number(value: float | None, error: float | None = None, share: bool = False) -> str:
    """Three significant digits; with an `error`, only the digits that it leaves meaningful."""
    if value is None or not math.isfinite(value):
        return _ABSENT
    scale, unit = (100, "%") if share else (1, "")
    value *= scale
    if not error or not math.isfinite(error):
        return f"{value:,.{_decimals(value, 3)}f}{unit}"
    error *= scale
    places = _decimals(error / 3, 1)  # An error that starts with 1 or 2 keeps a second digit.
    return f"{value:,.{places}f}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{error:,.{places}f}{unit}"


def _decimals(value: float, digits: int) -> int:
    return min(9, max(0, digits - 1 - math.floor(math.log10(abs(value))))) if value else 0


def steps(nfe: int) -> str:
    return "1 step" if nfe == 1 else f"{nfe} steps"


def duration(seconds: float) -> str:
    for unit, length, minimum in (("h", 3600, 7200), ("min", 60, 120), ("s", 1, 1), ("ms", 1e-3, 1e-3)):
        if seconds >= minimum:
            return f"{number(seconds / length)} {unit}"
    return f"{number(seconds * 1e6)} µs"


def file_size(count: int) -> str:
    for unit, length in (("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if count >= length:
            return f"{number(count / length)} {unit}"
    return f"{count} B"


def listed(items: Sequence[str], last: str = " and ") -> str:
    return items[0] if len(items) == 1 else ", ".join(items[:-1]) + last + items[-1]


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
