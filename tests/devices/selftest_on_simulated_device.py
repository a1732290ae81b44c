"""`dsrf selftest` on the simulated device. It takes minutes, so pytest leaves it out: run this file by hand."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sitecustomize.py").write_text("import simulated_device")  # Each check is a process of its own.
        path = os.pathsep.join(filter(None, [folder, str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-m", "dsrf_cli", "selftest", "--device", "sim:0"]
        sys.exit(subprocess.run(command, env=os.environ | {"PYTHONPATH": path}).returncode)
