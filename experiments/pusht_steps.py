"""A PushT policy in 1, 2 and 4 steps, and their one teacher in 10, in gym-pusht.

python experiments/pusht_steps.py PUSHT.zarr OUT --minutes 3
"""

import shutil
import subprocess
import sys
from pathlib import Path

WINDOWS = ["--target", "action", "--given", "keypoint,state[:2]", "--history", "2", "--horizon", "16"]


def dsrf(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "dsrf_cli", *map(str, arguments)], check=True)


def main(data: str, out: str, *flags: str) -> None:
    first, teacher = Path(out, "1"), Path(out, "teacher.onnx")
    dsrf("run", "--data", data, *WINDOWS, "--run", first, *flags)
    dsrf("export", "--run", first, "--model", "base", "--steps", 10, "--out", teacher, "--overwrite")
    for steps in ("2", "4"):
        dsrf(
            "run", "--run", shutil.copytree(first, Path(out, steps), dirs_exist_ok=True), "--nfe", steps, "--overwrite"
        )
    for export in (*(Path(out, steps, "generator.onnx") for steps in "124"), teacher):
        print(export, end=": ", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name("pusht.py"), export], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
