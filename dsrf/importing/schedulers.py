"""What a network predicts and under which schedule, from the user's flags and from diffusers' scheduler configs."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.options import ImportSettings
from dsrf.importing.unpickling import read_json
from dsrf.models.networks.diffusion import Diffusion, Prediction
from dsrf.models.networks.schedules import Betas, Schedule, Sigmas
from dsrf.progress import note
from dsrf.settings import parse

_NAMED: dict[str, dict[str, Any]] = {
    "linear": {"curve": "linear"},
    "scaled-linear": {"curve": "scaled-linear", "beta_start": 0.00085, "beta_end": 0.012},  # Stable Diffusion's.
    "cosine": {"curve": "cosine"},
}
_CURVES = {"linear": "linear", "scaled_linear": "scaled-linear", "squaredcos_cap_v2": "cosine", "sigmoid": "sigmoid"}
_PREDICTIONS: dict[str, Prediction] = {"epsilon": "noise", "sample": "data", "v_prediction": "v"}
# These differ in how they sample, and agree on how the network was trained.
_WITH_BETAS = re.compile(
    r"((DDPM|DDIM)(Parallel)?|PNDM|RePaint|SASolver|DPMSolver(Singlestep|SDE)|(DPMSolver|DEIS|UniPC)Multistep"
    r"|(Euler|KDPM2)(Ancestral)?Discrete|(Heun|LMS)Discrete)Scheduler"
)
_WITH_SIGMAS = ("EDMEulerScheduler", "EDMDPMSolverMultistepScheduler")
_UNDERSTOOD = re.compile(
    # Those that are read here,
    r"_.*|num_train_timesteps|beta_(start|end|schedule)|trained_betas|rescale_betas_zero_snr|prediction_type"
    r"|predict_epsilon|sigma_(min|max|data)|variance_type|clip_sample(_range)?"
    # those that choose a sampler or its steps,
    r"|(solver|predictor|corrector)_(order|type|p)|algorithm_type|lower_order_final|euler_at_final|predict_x0|eta"
    r"|disable_corrector|skip_prk_steps|set_alpha_to_one|steps_offset|timestep_spacing|final_sigmas_type|tau_func"
    r"|use_(karras|exponential|beta)_sigmas|use_lu_lambdas|lambda_min_clipped|interpolation_type|sigma_schedule|rho"
    r"|noise_sampler_seed|tensor_format"
    # and those that act only beside a setting that is refused.
    r"|dynamic_thresholding_ratio|sample_max_value|flow_shift|time_shift_type"
)


class Scheduler:
    """A diffusers scheduler's config."""

    def __init__(self, file: Path, config: dict[str, Any]) -> None:
        self.file, self.config = file, config
        self.kind = str(config.get("_class_name", "DDPMScheduler"))
        self.is_flow = self.kind.startswith("FlowMatch") or config.get("prediction_type") == "flow_prediction"

    def predicts(self) -> Prediction:
        named = self.config.get("prediction_type", "epsilon" if self.config.get("predict_epsilon", True) else "sample")
        if named not in _PREDICTIONS:
            raise self._refusal("prediction_type", "Say what the network predicts with --predicts.")
        # EDM's schedulers call the output of the preconditioned network "epsilon" too.
        return "edm" if named == "epsilon" and self.kind in _WITH_SIGMAS else _PREDICTIONS[named]

    def schedule(self) -> Schedule:
        config = self.config
        where = f"the scheduler in {self.file}"
        if self.kind not in _WITH_SIGMAS and not _WITH_BETAS.fullmatch(self.kind):
            raise InputError(
                f"{self.file} names {self.kind}, whose models dsrf cannot read as flows. If the network was trained as "
                "a plain diffusion model, say how with --predicts and --schedule."
            )
        for key, value in config.items():
            if value and not _UNDERSTOOD.fullmatch(key) and (key, value) != ("timestep_type", "discrete"):
                raise self._refusal(key, "To do without it, remove it from a copy of that file: --schedule COPY.")
        if config.get("clip_sample"):
            note("The scheduler clips each step's prediction (clip_sample). A flow does not; only its samples are.")
        if self.kind in _WITH_SIGMAS:
            return parse(Sigmas, {"sigma_data": 0.5} | self._given("sigma_min", "sigma_max", "sigma_data"), where)
        if betas := config.get("trained_betas"):
            return _listed(betas, self.file)
        if (curve := _CURVES.get(config.get("beta_schedule", "linear"))) is None:
            raise self._refusal("beta_schedule", "Save the scheduler's betas in a .npy file, and give --schedule FILE.")
        table = self._given("beta_start", "beta_end") | {
            "curve": curve,
            "steps": config.get("num_train_timesteps", 1000),
            "zero_terminal_snr": config.get("rescale_betas_zero_snr", False),
        }
        return parse(Betas, table, where)

    def _given(self, *keys: str) -> dict[str, Any]:
        return {key: self.config[key] for key in keys if key in self.config}

    def _refusal(self, key: str, remedy: str) -> InputError:
        return InputError(f"{self.file} sets {key} to {self.config[key]!r}, which dsrf cannot honour. {remedy}")


def read_diffusion(settings: ImportSettings, scheduler: Scheduler | None = None) -> Diffusion | None:
    """How to read a diffusion model, or `None` for a flow. The flags win over the model's own `scheduler`."""
    stated_as_flow = settings.noise_at is not None and not (settings.predicts or settings.schedule)
    if settings.predicts == "velocity" or stated_as_flow:
        settings.refuse("schedule", layout="a network that predicts a flow's velocity")
        return None
    if scheduler and scheduler.is_flow:
        scheduler = None
    if not (settings.predicts or settings.schedule or scheduler):
        return None
    settings.refuse("noise_at", layout="a diffusion model, whose step 0 is always next to the data")
    source = _named_or_file(settings.schedule) if settings.schedule else scheduler
    if source is None:
        raise InputError(
            f"A network that predicts {settings.predicts} needs the noise schedule that it was trained with. "
            "Give --schedule linear, scaled-linear, cosine, edm or FILE."
        )
    if isinstance(source, Scheduler):
        scheduler, schedule = source, source.schedule()
    else:
        schedule = source
    predicts = settings.predicts or (scheduler and scheduler.predicts())
    if not predicts:
        raise InputError("A schedule does not say what the network predicts. Give --predicts noise, data or v.")
    diffusion = Diffusion.as_trained(predicts, _with_time_scale(schedule, settings))
    note(f"Reading the network as a diffusion model that predicts {_describe(diffusion)}.")
    return diffusion


def _named_or_file(choice: str | Path) -> Schedule | Scheduler:
    if choice == "edm":
        return Sigmas()
    if choice in _NAMED:
        return Betas(**_NAMED[str(choice)])
    if not (file := Path(choice)).is_file():
        raise InputError(f"The schedule '{choice}' is neither a file nor one of {', '.join(_NAMED)} and edm.")
    if file.suffix == ".json":
        content = read_json(file, dict | list)
        return Scheduler(file, content) if isinstance(content, dict) else _listed(content, file)
    if file.suffix in (".npy", ".txt", ".csv"):
        try:
            values = np.load(file) if file.suffix == ".npy" else file.read_text().replace(",", " ").split()
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read the schedule {file}: {error}. Save one number for each step.") from None
        return _listed(values, file)
    if (stored := Checkpoint(file).schedule()) is None:
        raise InputError(f"{file} holds no tensor named betas or alphas_cumprod, so it gives no schedule.")
    return _listed(stored.tolist(), file)


def _listed(values: Any, file: Path) -> Betas:
    """The schedule given by each step's beta, or by alphas_cumprod, which starts near 1."""
    try:
        numbers = np.asarray(values, np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if len(numbers) > 1 and numbers[0] > 0.5 and (numbers[:-1] > 0).all():
        numbers = 1 - numbers / np.append(1, numbers[:-1])
    if len(numbers) < 2 or not ((numbers >= 0) & (numbers <= 1)).all():
        raise InputError(
            f"{file} holds no schedule. It needs one number for each step, from the data to the noise: "
            "either the betas, between 0 and 1, or alphas_cumprod, which falls from near 1."
        )
    return Betas(tuple(numbers.tolist()), steps=len(numbers))


def _with_time_scale(schedule: Schedule, settings: ImportSettings) -> Schedule:
    if isinstance(schedule, Sigmas):
        settings.refuse("time_scale", layout="a network that is told sigma")
        return schedule
    if schedule.steps < 2:
        raise InputError("The schedule has one step, so it describes no flow. Give the one that was used in training.")
    return dataclasses.replace(schedule, step_scale=(settings.time_scale or schedule.steps) / schedule.steps)


def _describe(diffusion: Diffusion) -> str:
    schedule = diffusion.schedule
    what = {"noise": "the noise", "data": "the data", "v": "v", "edm": "EDM's preconditioned target"}
    if isinstance(schedule, Sigmas):
        return f"{what[diffusion.predicts]}, for sigma from {schedule.sigma_min:g} to {schedule.sigma_max:g}"
    curve = schedule.curve if isinstance(schedule.curve, str) else "listed"
    betas = "" if curve in ("cosine", "listed") else f" with beta from {schedule.beta_start:g} to {schedule.beta_end:g}"
    return f"{what[diffusion.predicts]}, over {schedule.steps} {curve} steps{betas}"
