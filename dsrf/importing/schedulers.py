"""What a network predicts and under which schedule, from the user's flags and from diffusers' scheduler configs."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dsrf.errors import InputError
from dsrf.importing.checkpoint import Checkpoint
from dsrf.importing.options import ImportSettings
from dsrf.importing.unpickling import read_json
from dsrf.models.networks.diffusion import Diffusion, Prediction
from dsrf.models.networks.schedules import Betas, Schedule, Sigmas, Straight
from dsrf.progress import note
from dsrf.settings import parse, to_table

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
    r"|(Euler|KDPM2)(Ancestral)?Discrete|(Heun|LMS)Discrete|CogVideoX(DDIM|DPM))Scheduler"
)
_CLIPPING = re.compile(r"(DDPM|DDIM)(Parallel)?Scheduler|RePaintScheduler")
_WITH_SIGMAS = ("EDMEulerScheduler", "EDMDPMSolverMultistepScheduler")
_UNDERSTOOD = re.compile(
    # Those that are read here,
    r"_.*|num_train_timesteps|beta_(start|end|schedule)|trained_betas|rescale_betas_zero_snr|prediction_type"
    r"|predict_epsilon|sigma_(min|max|data)|variance_type|clip_sample(_range)?|snr_shift_scale"
    # those that choose a sampler or its steps,
    r"|(solver|predictor|corrector)_(order|type|p)|algorithm_type|lower_order_final|euler_at_final|predict_x0|eta"
    r"|disable_corrector|skip_prk_steps|set_alpha_to_one|steps_offset|timestep_spacing|final_sigmas_type|tau_func"
    r"|use_(karras|exponential|beta)_sigmas|use_lu_lambdas|lambda_min_clipped|interpolation_type|sigma_schedule|rho"
    r"|noise_sampler_seed|tensor_format"
    # and those that act only beside a setting that is refused.
    r"|dynamic_thresholding_ratio|sample_max_value|flow_shift|time_shift_type"
)
_WITHOUT_THRESHOLDING = (
    "It changes only how samples are drawn. For samples that are plainly clipped in its place, set it to false in "
    "that file, and give --clip 1."
)
_LIST_THE_SCHEDULE = (
    "Save the scheduler's alphas_cumprod in a .npy file, give that as --schedule with --predicts, and check the "
    "import against your own sampler with --parity."
)


class Scheduler:
    """A diffusers scheduler's config."""

    def __init__(self, file: Path, config: dict[str, Any]) -> None:
        self.file, self.config = file, config
        self.kind = str(config.get("_class_name", "DDPMScheduler"))
        self.is_flow = self.kind.startswith("FlowMatch") or config.get("prediction_type") == "flow_prediction"
        self.has_sigmas = self.kind in _WITH_SIGMAS

    def limits(self) -> tuple[float, float] | None:
        """What each step clips the predicted data to. Only DDPM's and DDIM's samplers heed `clip_sample`."""
        if not (_CLIPPING.fullmatch(self.kind) and self.config.get("clip_sample")):
            return None
        return -(limit := float(self.config.get("clip_sample_range", 1.0))), limit

    def predicts(self) -> Prediction:
        named = self.config.get("prediction_type", "epsilon" if self.config.get("predict_epsilon", True) else "sample")
        if named not in _PREDICTIONS:
            raise self._refusal("prediction_type", "Say what the network predicts with --predicts.")
        # EDM's schedulers call the output of the preconditioned network "epsilon" too.
        return "edm" if named == "epsilon" and self.has_sigmas else _PREDICTIONS[named]

    def schedule(self) -> Schedule:
        config = self.config
        where = f"the scheduler in {self.file}"
        if not self.has_sigmas and not _WITH_BETAS.fullmatch(self.kind):
            raise InputError(
                f"{self.file} names {self.kind}, whose models dsrf cannot read as flows. If the network was trained as "
                "a plain diffusion model, say how with --predicts and --schedule."
            )
        for key, value in config.items():
            if value and not _UNDERSTOOD.fullmatch(key) and (key, value) != ("timestep_type", "discrete"):
                raise self._refusal(key, _WITHOUT_THRESHOLDING if key == "thresholding" else _LIST_THE_SCHEDULE)
        if self.has_sigmas:
            return parse(Sigmas, {"sigma_data": 0.5} | self._given("sigma_min", "sigma_max", "sigma_data"), where)
        if betas := config.get("trained_betas"):
            table = to_table(_listed(betas, self.file))
        elif curve := _CURVES.get(config.get("beta_schedule", "linear")):
            table = self._given("beta_start", "beta_end") | {
                "curve": curve,
                "steps": config.get("num_train_timesteps", 1000),
            }
        else:
            raise self._refusal("beta_schedule", _LIST_THE_SCHEDULE)
        table["zero_terminal_snr"] = config.get("rescale_betas_zero_snr", False)
        return parse(Betas, table | {"snr_shift": config.get("snr_shift_scale") or 1.0}, where)

    def _given(self, *keys: str) -> dict[str, Any]:
        return {key: self.config[key] for key in keys if key in self.config}

    def _refusal(self, key: str, remedy: str) -> InputError:
        return InputError(f"{self.file} sets {key} to {self.config[key]!r}, which dsrf cannot honour. {remedy}")


def read_diffusion(settings: ImportSettings, scheduler: Scheduler | None = None) -> Diffusion | None:
    """How to read a network that predicts no velocity, or else `None`. The flags win over its own `scheduler`."""
    source: Schedule | Scheduler | None = scheduler
    if settings.schedule and settings.schedule != "straight" and settings.predicts != "velocity":
        source = _named_or_file(settings.schedule)
        scheduler = source if isinstance(source, Scheduler) else scheduler
    if settings.is_flow or source is None or (isinstance(source, Scheduler) and source.is_flow):
        return _flow(settings, scheduler)
    settings.refuse("noise_at", layout="a diffusion model, whose step 0 is always next to the data")
    scheduler = None if scheduler and scheduler.is_flow else scheduler
    schedule = source.schedule() if isinstance(source, Scheduler) else source
    predicts = settings.predicts or (scheduler and scheduler.predicts())
    if not predicts or predicts == "velocity":
        raise InputError("A schedule does not say what the network predicts. Give --predicts noise, data or v.")
    diffusion = Diffusion.as_trained(predicts, _with_time_scale(schedule, settings), _limits(settings, scheduler))
    note(f"Reading the network as a diffusion model that predicts {_describe(diffusion)}.")
    return diffusion


def flow_time(settings: ImportSettings, scheduler: Scheduler | None) -> tuple[float, Literal[0, 1]]:
    """A flow's time scale and its noise's end: as the user says, or as its diffusers scheduler does."""
    if scheduler is None:
        return settings.time_scale or 1.0, settings.noise_at or 0
    usual: Literal[0, 1] = 0 if scheduler.config.get("invert_sigmas") else 1
    scale = settings.time_scale or scheduler.config.get("num_train_timesteps", 1000)
    return scale, usual if settings.noise_at is None else settings.noise_at


def _flow(settings: ImportSettings, scheduler: Scheduler | None) -> Diffusion | None:
    if settings.predicts in (None, "velocity"):
        unused = ["schedule"] * (settings.schedule != "straight") + ["clip"] * (settings.clip != "none")
        settings.refuse(*unused, layout="a network that predicts a flow's velocity")
        return None
    # Many flows predict the data, but a network that predicts the noise is mostly a diffusion model.
    if settings.predicts == "v" or (settings.predicts == "noise" and not (settings.is_flow or scheduler)):
        flow = "--predicts velocity" if settings.predicts == "v" else "--schedule straight"
        raise InputError(
            f"A network that predicts {settings.predicts} needs the noise schedule that it was trained with. "
            f"Give --schedule linear, scaled-linear, cosine, edm or FILE. For a flow, give {flow}."
        )
    schedule = Straight(*flow_time(settings, scheduler))
    diffusion = Diffusion.as_trained(settings.predicts, schedule, _limits(settings, None))
    note(f"Reading the network as a flow that predicts {_describe(diffusion)}. A diffusion model needs --schedule.")
    return diffusion


def _limits(settings: ImportSettings, scheduler: Scheduler | None) -> tuple[float, float] | None:
    if settings.clip:
        return None if settings.clip == "none" else settings.clip
    return scheduler.limits() if scheduler else None


def _named_or_file(choice: str | Path) -> Schedule | Scheduler:
    name, _, numbers = str(choice).partition(":")
    if choice == "edm":
        return Sigmas()
    if name in _NAMED and isinstance(choice, str):
        keys, values = ("steps",) if name == "cosine" else ("beta_start", "beta_end", "steps"), numbers.split(",")
        if numbers and len(values) != len(keys):
            example = "200" if name == "cosine" else "0.0001,0.02,200"
            raise InputError(f"--schedule {choice} needs {', '.join(keys)} after the colon, as in {name}:{example}.")
        return parse(Betas, _NAMED[name] | dict(zip(keys if numbers else (), values, strict=False)), "--schedule")
    if not os.path.isfile(file := Path(choice)):  # noqa: PTH113 (Path's raises on a long name)
        raise InputError(f"The schedule '{choice}' is neither a file nor one of {', '.join(_NAMED)}, edm and straight.")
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
        raise InputError(
            f"{file} holds no tensor named betas or alphas_cumprod. "
            "Give --schedule linear:START,END,STEPS, or a list in a .npy file."
        )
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
    if not isinstance(schedule, Betas):
        return schedule
    if schedule.steps < 2:
        raise InputError("The schedule has one step, so it describes no flow. Give the one that was used in training.")
    return dataclasses.replace(schedule, step_scale=(settings.time_scale or schedule.steps) / schedule.steps)


def _describe(diffusion: Diffusion) -> str:
    schedule = diffusion.schedule
    what = {"noise": "the noise", "data": "the data", "v": "v", "edm": "EDM's preconditioned target"}
    text = what[diffusion.predicts]
    if isinstance(schedule, Sigmas):
        text += f", for sigma from {schedule.sigma_min:g} to {schedule.sigma_max:g}"
    elif isinstance(schedule, Straight):
        text += f", with --time-scale {schedule.time_scale:g} --noise-at {schedule.noise_at}"
    else:
        curve = schedule.curve if isinstance(schedule.curve, str) else "listed"
        text += f", over {schedule.steps} {curve} steps"
        text += f" with beta from {schedule.beta_start:g} to {schedule.beta_end:g}" * (
            curve not in ("cosine", "listed")
        )
    if limits := diffusion.limits:
        text += f". Each step clips the predicted data to between {limits[0]:g} and {limits[1]:g}"
    return text
