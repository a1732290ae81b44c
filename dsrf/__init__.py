"""One-step generators of pictures, tables and arrays, by rectified flow.

The names below are the public interface. Each is imported on first use, so that `import dsrf` loads no torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dsrf.errors import DsrfError, InputError
from dsrf.progress import Message, Progress, reporting_to

if TYPE_CHECKING:
    from dsrf.api.describing import describe, describe_installation
    from dsrf.api.importing import import_model
    from dsrf.api.measuring import ablate, diagnose, evaluate, evaluate_samples, make_report, tune
    from dsrf.api.repeating import repeat
    from dsrf.api.run_all import estimate, run_all
    from dsrf.api.stepwise import distill, generate_pairs, refine, reflow, train
    from dsrf.api.studying import study
    from dsrf.data import load_data
    from dsrf.models.files import load_model
    from dsrf.ode import RK45, Euler, Heun, Jitter, Midpoint, Project, Scale, Search, integrate
    from dsrf.pipeline.run_folder import Run

_HOMES = {
    "data": ("load_data",),
    "models.files": ("load_model",),
    "ode": ("RK45", "Euler", "Heun", "Jitter", "Midpoint", "Project", "Scale", "Search", "integrate"),
    "api.measuring": ("ablate", "diagnose", "evaluate", "evaluate_samples", "make_report", "tune"),
    "api.stepwise": ("distill", "generate_pairs", "refine", "reflow", "train"),
    "api.describing": ("describe", "describe_installation"),
    "api.importing": ("import_model",),
    "api.run_all": ("estimate", "run_all"),
    "api.repeating": ("repeat",),
    "api.studying": ("study",),
    "pipeline.run_folder": ("Run",),
}

__all__ = [
    "RK45",
    "DsrfError",
    "Euler",
    "Heun",
    "InputError",
    "Jitter",
    "Message",
    "Midpoint",
    "Progress",
    "Project",
    "Run",
    "Scale",
    "Search",
    "ablate",
    "describe",
    "describe_installation",
    "diagnose",
    "distill",
    "estimate",
    "evaluate",
    "evaluate_samples",
    "generate_pairs",
    "import_model",
    "integrate",
    "load_data",
    "load_model",
    "make_report",
    "refine",
    "reflow",
    "repeat",
    "reporting_to",
    "run_all",
    "study",
    "train",
    "tune",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"dsrf.{home}"), name)
    raise AttributeError(f"module 'dsrf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
