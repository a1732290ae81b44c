"""A class, a vector and a uint8 picture each decide one coordinate, plus noise. Does the export follow all three?

It runs `dsrf run --given speed --given view --conditional --minutes 3`, then samples the file with onnxruntime alone.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime

STD = np.array([0.2, 0.3, 0.25])
CONDITIONS, SAMPLES = 200, 200


def made_up(count: int, side: int, picture: str, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The inputs, and the true mean of each row. Random pixels make each picture unique, and so easy to overfit."""
    random = np.random.default_rng(seed)
    label, speed = random.integers(3, size=count), random.uniform(-1, 1, (count, 2)).astype(np.float32)
    level = random.uniform(0, 1, count)
    if picture == "brightness":
        view = 40 + 175 * level[:, None, None, None] + random.integers(-40, 40, (count, side, side, 3))
    else:
        level = (level * side).astype(int) / side
        view = random.integers(0, 60, (count, side, side, 3))
        view[np.arange(count), :, (level * side).round().astype(int)] = 255
    means = np.stack([2.0 * label - 2, 2 * speed[:, 0] + speed[:, 1], 4 * level - 2], axis=1)
    return {"label": label, "speed": speed, "view": view.astype(np.uint8)}, means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=16)
    parser.add_argument("--picture", choices=["brightness", "bar"], default="brightness")
    arguments, flags = parser.parse_known_args()
    folder, random = arguments.folder, np.random.default_rng(2)
    folder.mkdir(parents=True, exist_ok=True)
    inputs, means = made_up(6000, arguments.side, arguments.picture, seed=0)
    rows = (means + STD * random.standard_normal(means.shape)).astype(np.float32)
    np.savez(folder / "rows.npz", x=rows, labels=inputs["label"], speed=inputs["speed"], view=inputs["view"])
    command = ["run", "--data", "rows.npz", "--given", "speed", "--given", "view", "--conditional", "--minutes", "3"]
    subprocess.run([sys.executable, "-m", "dsrf_cli", *command, *flags], cwd=folder, check=True)

    session = onnxruntime.InferenceSession(folder / "dsrf-run" / "generator.onnx", providers=["CPUExecutionProvider"])
    inputs, means = made_up(CONDITIONS, arguments.side, arguments.picture, seed=1)
    feeds = {name: values.repeat(SAMPLES, axis=0) for name, values in inputs.items()}
    noise = random.standard_normal((CONDITIONS * SAMPLES, 3), np.float32)
    samples = session.run(None, {"noise": noise, **feeds})[0].reshape(CONDITIONS, SAMPLES, 3)
    pairs = sum(path.stat().st_size for path in (folder / "dsrf-run" / "pairs").rglob("*.safetensors"))
    print("inputs:", ", ".join(f"{one.name} ({one.type})" for one in session.get_inputs()))
    print("RMS error of the mean, in true stds:", np.sqrt(np.square(samples.mean(1) - means).mean(0)) / STD)
    print("std over the true one:", samples.std(1).mean(0) / STD)
    print(f"pairs: {pairs:,} bytes; data: {(folder / 'rows.npz').stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
