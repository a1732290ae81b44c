"""A stored run reads its data by the rules that it began with."""

from pathlib import Path

import pytest

import dsrf
from dsrf.pipeline.job import Job

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("name", "data"), [("v1/classes", "data.npz"), ("29a72f1/classes", "data.npz"), ("format-2/source", "data.npy")]
)
def test_a_command_that_goes_on_with_a_stored_run_keeps_its_edition(name, data, tmp_path):
    changes = {"data.path": str(FIXTURES / name / data)}
    stored, new = (Job.planned(dsrf.Run(folder, "cpu"), None, changes) for folder in (FIXTURES / name, tmp_path))
    assert (stored.config().data.edition, new.config().data.edition) == (1, 2)
