"""A small Matcha-TTS decoder, trained on spoken digits with its own loss, and then made one step.

    pip install einops conformer diffusers
    python experiments/hosts/matcha_digits.py MATCHA RECORDINGS OUT

MATCHA is a checkout of shivammehta25/Matcha-TTS. RECORDINGS is that folder of Jakobovski/free-spoken-digit-dataset.
Each part is kept in OUT, so the script resumes.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from spoken_digits import FRAMES, Judge, Rows, read
from torch import Tensor, nn

from dsrf_export import Sampler

ITERS, BATCH = 5000, 32
INPUTS = ("mask", "mu", "spks")
IMPORT = (
    "matcha.pt --factory matcha_decoder:build --shape 32,T --call x,mask,mu,t,spks --mask mask "
    "--given conditions.npz --parity own-samples.npz"
)


def cut(rows: Rows, at: Tensor) -> Rows:
    """Some rows, padded as Matcha pads a batch: to its longest, in fours."""
    frames = -(-int(rows["mask"][at].sum(dim=2).max()) // 4) * 4
    return {name: values[at][..., :frames] if values.ndim == 3 else values[at] for name, values in rows.items()}


def train(flow: nn.Module, rows: Rows) -> None:
    optimizer = torch.optim.AdamW(flow.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, ITERS, pct_start=0.05)
    lengths = rows["mask"].sum(dim=(1, 2))
    for step in range(ITERS):
        # Half of the batches hold rows of like length, so that the decoder meets little padding as well as much.
        distances = (lengths - lengths[torch.randint(len(lengths), ())]).abs() * (step % 2)
        batch = cut(rows, (distances + 4 * torch.rand(len(lengths))).argsort()[:BATCH])
        loss, _ = flow.compute_loss(batch["mel"], batch["mask"], batch["mu"], batch["spks"])
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(flow.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % 500 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)


def own_sample(flow: nn.Module, steps: int, rows: Rows) -> Tensor:
    return flow(rows["mu"], rows["mask"], steps, spks=rows["spks"])


def one_by_one(sample: Callable[[Rows], Tensor], rows: Rows) -> Tensor:
    """Each utterance alone and at its own length, as a server makes it."""
    mels = (sample(cut(rows, at)) for at in torch.arange(len(rows["mel"]))[:, None])
    return torch.cat([nn.functional.pad(mel, (0, FRAMES - mel.shape[2])) for mel in mels])


def compare(teacher: nn.Module, student: nn.Module, sets: dict[str, Rows], run: str) -> None:
    judge, test, export = Judge(sets["judge"]), sets["test"], Sampler(f"{run}/generator.onnx", threads=1)

    def exported(rows: Rows) -> Tensor:
        given = {name: rows[name].numpy() for name in INPUTS}
        return torch.from_numpy(export.sample(1, int(torch.randint(2**31, ())), given=given))

    samplers = {f"the teacher in {steps}": partial(own_sample, teacher, steps) for steps in (1, 2, 4, 10)}
    samplers |= {"the export": exported, "its weights in Matcha's class": partial(own_sample, student, 1)}
    print("accuracy, and the Fréchet distances of frames and of features")
    print("other real takes: {:.3f} {:.3f} {:.2f}".format(*judge.scores(sets["train"]["mel"], sets["train"], test)))
    for name, sample in samplers.items():
        for padding, mel in ((f"padded to {FRAMES}", sample(test)), ("one by one", one_by_one(sample, test))):
            print("{}, {}: {:.3f} {:.3f} {:.2f}".format(name, padding, *judge.scores(mel, test, test)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("matcha", "recordings", "out"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--run", default="run")
    arguments, flags = parser.parse_known_args()  # The others go to `dsrf run`.
    sys.path.append(str(arguments.matcha))
    folders = [str(arguments.matcha), str(Path(__file__).absolute().parent), os.environ.get("PYTHONPATH", "")]
    os.environ["PYTHONPATH"] = os.pathsep.join(folders)
    arguments.out.mkdir(exist_ok=True)
    os.chdir(arguments.out)
    torch.manual_seed(0)
    from matcha_decoder import flow

    sets, teacher, student = read(arguments.recordings), flow(), flow().eval()
    if not Path("matcha.pt").exists():
        train(teacher, sets["train"])
        torch.save(teacher.state_dict(), "matcha.pt")
    teacher.eval().load_state_dict(torch.load("matcha.pt"))
    np.savez("conditions.npz", **{name: sets["train"][name] for name in INPUTS})
    with torch.no_grad():
        few = {name: sets["train"][name][::200] for name in INPUTS}
        noise = torch.randn_like(few["mu"])
        sample = teacher.solve_euler(noise, torch.linspace(0, 1, 11), cond=None, **few)
    np.savez("own-samples.npz", noise=noise, sample=sample, steps=10, **few)
    weights, trusted = f"{arguments.run}/one-step.pt", ["--trust-code"]
    for command in (
        ["import", *IMPORT.split()],
        ["run", *trusted, *flags],
        ["export", "--state-dict", weights, "--overwrite", *trusted],
    ):
        subprocess.run([sys.executable, "-m", "dsrf_cli", *command, "--run", arguments.run], check=True)
    student.load_state_dict(torch.load(weights), strict=True)
    compare(teacher, student, sets, arguments.run)


if __name__ == "__main__":
    main()
