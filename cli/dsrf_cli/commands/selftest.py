"""`dsrf selftest`."""

import platform
import tempfile
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dsrf
from dsrf_cli import options as o
from dsrf_cli.terminal import say, say_json, tell


def selftest(device: o.Device = "auto", as_json: o.Json = False) -> None:
    """Check and time a device on every kind of data, with no download, and print a report.

    Example: dsrf selftest --device cuda > report.txt
    """
    from dsrf_cli.selftest.checks import Checks

    machine, results = _machine(device), []
    with tempfile.TemporaryDirectory(prefix="dsrf-selftest-") as folder:
        for name, check in Checks(machine["device"], len(machine["gpus"]), Path(folder)).in_order().items():
            tell(f"Checking {name}.")
            results.append({"check": name, **_outcome(check)})
    if as_json:
        say_json({"machine": machine, "checks": results})
    else:
        for key, value in machine.items():
            say(f"{key}: {(', '.join(value) if isinstance(value, list) else value) or 'none'}")
        for result in results:
            say(f"\n{result['outcome'].upper()}: {result['check']} ({result['seconds']} s)")
            say(textwrap.indent(result["detail"], "  "))
    if failed := [result["check"] for result in results if result["outcome"] == "failed"]:
        raise dsrf.DsrfError(f"These checks failed: {', '.join(failed)}. Please send the report with a bug report.")


def _machine(device: str) -> dict[str, Any]:
    import onnxruntime
    import torch

    facts = dsrf.describe_installation(device)
    return {
        **{key: facts[key] for key in ("dsrf", "torch", "device")},
        "onnxruntime": onnxruntime.__version__,
        "python": platform.python_version(),
        "system": platform.platform(),
        "gpus": [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())],
    }


def _outcome(check: Callable[[], str]) -> dict[str, Any]:
    from dsrf_cli.selftest.checks import Skipped

    started = time.monotonic()
    try:
        outcome, detail = "passed", check()
    except Skipped as reason:
        outcome, detail = "skipped", str(reason)
    except dsrf.DsrfError as error:
        outcome, detail = "failed", str(error)
    return {"outcome": outcome, "seconds": round(time.monotonic() - started), "detail": detail}
