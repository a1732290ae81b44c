"""CSDI's trained imputation model in one step, beside its own sampler, on PhysioNet's 2012 challenge.

    python experiments/hosts/csdi.py CSDI SET-A OUT

CSDI is a checkout of ermongroup/CSDI, by Tashiro and others. Each part is kept in OUT, so the script resumes.
"""

import argparse
import contextlib
import copy
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import dsrf
from dsrf_export import Sampler

PATIENTS, SAMPLES = 48, 12
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"  # The speeds are compared on one CPU thread all the same.
IMPORT = (
    "--factory csdi_wrapper:Imputer --shape 35,48 --call x,t,values,seen --given conditions.npz "
    "--observed values,seen --predicts noise --schedule scaled-linear:0.0001,0.5,50 --parity own-samples.npz"
)


def prepare(set_a: Path) -> None:
    """The patients of CSDI's own first fold, in its own units, with a tenth of their values hidden."""
    from dataset_physio import get_dataloader

    Path("data/physio").mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        Path("data/physio/set-a").symlink_to(set_a)
    training, _, test = get_dataloader(seed=1, nfold=0, missing_ratio=0.1)
    for name, loader, count in (("conditions", training, None), ("test", test, PATIENTS)):
        rows = [loader.dataset[at] for at in range(len(loader.dataset))[:count]]
        real, measured, seen = (
            np.stack([row[key].T for row in rows]).astype(np.float32)
            for key in ("observed_data", "observed_mask", "gt_mask")
        )
        truth = {"real": real, "hidden": measured > seen} if count else {}
        np.savez(name, values=real * seen, seen=seen, **truth)


@torch.no_grad()
def own_sample(network: torch.nn.Module, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    known, mask = (torch.from_numpy(rows).to(network.device) for rows in (values, seen))
    side = network.get_side_info(torch.arange(48.0).expand(len(mask), -1).to(network.device), mask)
    return network.impute(known, mask, side, 1)[:, 0].cpu().numpy()


def own_samples(network: torch.nn.Module, test: dict[str, np.ndarray], count: int) -> np.ndarray:
    network, size = copy.deepcopy(network).to(DEVICE), PATIENTS if DEVICE == "cuda" else 1
    network.device = DEVICE
    batches = np.arange(PATIENTS).reshape(-1, size)
    for draw in range(count):
        if not Path(f"own-{draw}.npy").exists():
            torch.manual_seed(draw)
            rows = [own_sample(network, test["values"][at], test["seen"][at]) for at in batches]
            np.save(f"own-{draw}.npy", np.concatenate(rows))
    return np.stack([np.load(f"own-{draw}.npy") for draw in range(count)], axis=1)


def patient_crps(samples: np.ndarray, test: dict[str, np.ndarray]) -> np.ndarray:
    """Each patient's sum over the hidden values, by the estimator that has no bias for few samples."""
    to_real = np.abs(samples - test["real"][:, None]).mean(axis=1)
    count = samples.shape[1]
    between = np.abs(samples[:, None] - samples[:, :, None]).sum(axis=(1, 2)) / (count * (count - 1))
    return ((to_real - between / 2) * test["hidden"]).sum(axis=(1, 2))


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def compare(network: torch.nn.Module, test: dict[str, np.ndarray], own: np.ndarray, run: str) -> None:
    given, export = {name: test[name] for name in ("values", "seen")}, Sampler(f"{run}/generator.onnx", threads=1)
    teacher = dsrf.load_model(f"{run}/models/base.safetensors", DEVICE, trust_code=True)
    found = {"its own 50 steps": own, "the one-step export": export.sample(SAMPLES, 0, given=given)}
    found |= {
        f"the teacher in {steps}": teacher.sample(own.shape[1], 0, steps=steps, given=given) for steps in (1, 2, 4)
    }
    found = {name: samples.reshape(PATIENTS, -1, *own.shape[2:]) for name, samples in found.items()}
    size, theirs = np.abs(test["real"] * test["hidden"]).sum(), patient_crps(own, test)
    resamples = np.random.default_rng(0).integers(PATIENTS, size=(1000, PATIENTS))
    print(f"{test['hidden'].sum():,} hidden values of {PATIENTS} patients")
    for name, samples in found.items():
        crps = patient_crps(samples, test)
        error = np.std(crps[resamples].sum(axis=1) / theirs[resamples].sum(axis=1))
        print(f"{name}: CRPS {crps.sum() / size:.4f}, {crps.sum() / theirs.sum():.3f} ± {error:.3f} of its own")
    kept = found["the one-step export"] == test["values"][:, None]
    print("observed values unchanged:", bool((kept | (test["seen"] == 0)[:, None]).all()))

    one = {name: rows[:1] for name, rows in given.items()}
    works = (lambda: own_sample(network, **one), lambda: export.sample(1, 0, given=one))
    slow, fast = np.median([[seconds(work) for work in works] for _ in range(9)], axis=0)
    print(f"one sample: {slow:.2f} s against {1000 * fast:.1f} ms, {slow / fast:.0f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("csdi", "set_a", "out"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--run", default="run")
    parser.add_argument("--own-samples", type=int, default=SAMPLES, help="For each patient, from the slow samplers.")
    arguments, flags = parser.parse_known_args()  # The others go to `dsrf run`.
    folders = [str(arguments.csdi), str(Path(__file__).absolute().parent)]
    sys.path += folders
    os.environ["PYTHONPATH"] = os.pathsep.join([*folders, os.environ.get("PYTHONPATH", "")])
    arguments.out.mkdir(exist_ok=True)
    os.chdir(arguments.out)
    torch.set_num_threads(1)
    from csdi_wrapper import Imputer

    network, weights = Imputer().eval(), arguments.csdi / "save/pretrained/model.pth"
    network.load_state_dict(torch.load(weights, "cpu"))
    if not Path("test.npz").exists():
        prepare(arguments.set_a)
    test = dict(np.load("test.npz"))
    own = own_samples(network, test, arguments.own_samples)
    np.savez("own-samples.npz", sample=own[:, 0], values=test["values"], seen=test["seen"], steps=50)
    commands = [["import", str(weights), *IMPORT.split()], ["run", "--trust-code", *flags]]
    for command in commands[Path(arguments.run, "models", "base.safetensors").exists() :]:
        subprocess.run([sys.executable, "-m", "dsrf_cli", *command, "--run", arguments.run], check=True)
    compare(network, test, own, arguments.run)


if __name__ == "__main__":
    main()
