import pytest
from typer.testing import CliRunner

from dsrf_cli.main import app


@pytest.mark.parametrize("flags", [["--trust-code"], []])
def test_the_next_command_trusts_code_if_this_one_did(trained, flags):
    result = CliRunner().invoke(app, ["gen-pairs", "--run", str(trained.folder), "--count", "8", *flags])
    assert " ".join(["Next: dsrf reflow", *flags, "--run"]) in result.stderr
