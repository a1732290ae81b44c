"""Send SIGKILL to `dsrf run` at random moments, and compare the end result with an undisturbed run's, bit for bit.

python benchmarks/kills.py [KILLS]
"""

import collections
import hashlib
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _harness import report
from safetensors.numpy import load_file

SETTINGS = """
preset = "demo"
recipe = "paper"
network = { width = 32, depth = 2 }
train = { iters = 900, batch_size = 64 }
pairs = { count = 6400, batch_size = 64 }
reflow = { rounds = 1, iters = 700, batch_size = 64 }
distill = { iters = 700, batch_size = 64 }
refine = { iters = 300, batch_size = 64, adversarial = 1.0 }
eval = { nfe = [1, 5], count = 4000 }
tune = { enabled = true, share = 1.0, corrections = ["project"] }
compare.vanilla = { pairs.correction = "none", distill = "none", refine = "none" }
resources.save_seconds = 0.03
"""

# Each stage in the order of the run: its name, a file that shows it has begun, and one that shows it has ended.
STAGES = [
    ("training", "training/base/log.jsonl", "models/base.safetensors"),
    ("tuning", "models/base.safetensors", "tuning/base.json"),
    ("pairs", "pairs/reflow-1/manifest.json", "training/reflow-1"),
    ("reflow", "training/reflow-1/log.jsonl", "models/reflow-1.safetensors"),
    ("distillation", "training/distilled/log.jsonl", "models/distilled.safetensors"),
    ("refinement", "training/refined/log.jsonl", "models/refined.safetensors"),
    ("pairs", "pairs/vanilla-1/manifest.json", "training/vanilla-1"),
    ("reflow", "training/vanilla-1/log.jsonl", "models/vanilla-1.safetensors"),
    ("export", ".generator.onnx.*", "exports/generator.json"),
    ("scores", "exports/generator.json", "scores/vanilla-1.json"),
    ("report", "scores/vanilla-1.json", "report/report.html"),
]


def start(settings: Path, folder: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "dsrf_cli", "run", str(settings), "--run", str(folder), "--device", "cpu"]
    return subprocess.Popen(
        command, env={**os.environ, "OMP_NUM_THREADS": "1"}, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def stage_of(folder: Path) -> int:
    return next((place for place, (_, _, end) in enumerate(STAGES) if not (folder / end).exists()), len(STAGES))


def kill_once(settings: Path, folder: Path, place: int, delay: float) -> str:
    """Start the run, and kill it `delay` seconds after it has got going in the stage at `place`, or a later one."""
    (folder / "config.toml").unlink(missing_ok=True)  # Its return shows that the process is past its imports.
    with start(settings, folder) as process:
        while not (
            (folder / "config.toml").exists() and (stage_of(folder) > place or any(folder.glob(STAGES[place][1])))
        ):
            if process.poll() is not None:
                sys.exit(f"The run did not resume: it exited with {process.returncode}.")
            time.sleep(0.002)
        time.sleep(delay)
        if process.poll() is not None:
            sys.exit(f"The run ended before its kill, with {process.returncode}.")
        process.kill()
    return STAGES[min(stage_of(folder), len(STAGES) - 1)][0]


def results(folder: Path) -> dict[str, str]:
    """A checksum of each model, of the export, and of each coupling's pairs however they are sharded."""
    files = [*folder.glob("models/*.safetensors"), folder / "generator.onnx"]
    sums = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    for coupling in folder.glob("pairs/*"):
        shards = [load_file(path) for path in sorted(coupling.glob("*.safetensors"))]
        rows = b"".join(shard[name].tobytes() for name in ("x0", "x1") for shard in shards)
        sums[f"pairs/{coupling.name}"] = hashlib.sha256(rows).hexdigest()
    return sums


def main(kills: int) -> None:
    draw = random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        settings, calm, killed = (Path(scratch, name) for name in ("settings.toml", "calm", "killed"))
        settings.write_text(SETTINGS)
        places = [number * len(STAGES) // kills for number in range(kills)]
        hit = collections.Counter(kill_once(settings, killed, place, draw.uniform(0, 0.4)) for place in places)
        if any(start(settings, folder).wait() for folder in (killed, calm)):
            sys.exit("A run failed.")
        expected, found = results(calm), results(killed)
    report(["Stage", "Kills"], [[stage, str(count)] for stage, count in hit.items()])
    if found != expected:
        sys.exit(f"These differ: {sorted({name for name, _ in expected.items() ^ found.items()})}")
    print(f"After {kills} kills, all {len(expected)} models, couplings and exports equal the undisturbed run's.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
