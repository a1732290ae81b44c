import base64
import csv
import io
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import torch
from PIL import Image

from dsrf.diagnostics.diagnosis import diagnose_flow
from dsrf.diagnostics.flow import Flow
from dsrf.errors import InputError
from dsrf.metrics import Score, novelty
from dsrf.models.spaces import Points
from dsrf.report.charts import score_charts
from dsrf.report.content import Arm, Content, LossCurve, ModelScore, Samples, StageCost, Trial
from dsrf.report.flows import save_diagnosis_figures
from dsrf.report.page import write_report
from dsrf.report.samples import POINTS, column_histograms, comparison
from dsrf.report.text_tables import score_table
from dsrf.report.verdict import verdict

# Markup, a template, broken maths, a formula, and a script that the figures' font lacks.
NAME = '=<script>"{{ 7*7 }}" $\\frac$ 温度'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


def rows(count, dimension, seed=0):
    return np.random.default_rng(seed).standard_normal((count, dimension)).astype(np.float32)


def diagnosis(dimension, velocity=lambda t, x: -torch.tanh(x)):
    return diagnose_flow(Flow(velocity), torch.from_numpy(rows(40, dimension)))


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    content = Content(
        scores=[
            ModelScore("base", 20, "swd", 3.0, 0.1, 0.01),
            ModelScore(NAME, 1, "swd", 0.123456789, 0.01, 0.01),
            ModelScore(NAME, 1, "forbidden_share", 0.05, 0.004, 0.0),
        ],
        title=NAME,
        data=NAME,
        space=Points((0, 0, 0), (1, 1, 1), (NAME, "_b", "c")),
        pictures=POINTS,
        arms=[Arm("base", ["base"]), Arm(NAME, [NAME])],
        exported=NAME,
        export_path=NAME + "\udcff",
        samples=[Samples(NAME, 1, rows(50, 3))],
        reference_rows=rows(50, 3, 1),
        tuning=[Trial(NAME, 0.1, 0.01, 20, 1e-4, 500, chosen=True), Trial("other", 0.3, None, 90, 2, 50, dropped=True)],
        novelty=novelty(rows(50, 3), rows(50, 3), rows(50, 3, 1)),
        training_score=Score("swd", 0.1, 0.01),
        losses=[LossCurve(NAME, [1, 2, 3], [100, 1, float("nan")]), LossCurve("base", [], [])],
        diagnoses={NAME: diagnosis(30)},
        costs=[StageCost(NAME, 0, 0)],
        settings=NAME,
        command=NAME,
    )
    with matplotlib.rc_context({"text.usetex": True}):
        return content, write_report(content, tmp_path_factory.mktemp("report"))


def test_the_verdict_comes_first_and_every_part_has_its_section(full):
    content, path = full
    page = Page(path)
    assert page.all("id") == ["samples", "scores", "novelty", "tuning", "training", "diagnosis", "cost", "repeat"]
    assert page.text.index(verdict(content)) < page.text.index("Scores")
    assert "may be copying" in page.text and "for fewer steps" in page.text
    assert "dropped early" in page.text and "Hutchinson" in page.text


def test_the_page_needs_no_other_file(full):
    page = Page(full[1])
    assert page.all("src") and not page.all("href")
    for source in page.all("src"):
        image = Image.open(io.BytesIO(base64.b64decode(source.partition(";base64,")[2], validate=True)))
        assert np.asarray(image).std() > 5


def test_the_users_text_stays_text(full):
    page = Page(full[1])
    assert "script" not in {tag for tag, _ in page.tags}
    assert page.text.count(NAME) == page.text.count("<script>") > 10


def test_tables_are_saved_unrounded_and_a_name_is_no_formula(full):
    folder = full[1].parent / "tables"
    assert {path.stem for path in folder.iterdir()} == {"scores", "tuning", "costs", "mechanism"}
    _, row, _ = csv.DictReader((folder / "scores.csv").read_text(encoding="utf-8").splitlines())
    assert (row["model"], row["value"]) == (f"'{NAME}", "0.123456789")


def test_scores_alone_make_a_page(tmp_path):
    page = Page(write_report(Content([ModelScore("m", 1, "fid", 3.0)]), tmp_path))
    assert page.all("id") == ["scores"]
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["scores.png"]


def test_equal_scores_at_one_step_count_do_not_hide_each_other():
    content = Content([ModelScore(model, 1, "swd", 0.5) for model in "ab"])
    looks = {"a": {"color": "#ff0000"}, "b": {"color": "#0000ff"}}
    ((_, panel),) = score_charts(content, looks).panels
    dots = [
        np.argwhere((np.asarray(panel) == colour).all(axis=2)).mean(axis=0) for colour in ((255, 0, 0), (0, 0, 255))
    ]
    assert dots[0][0] == pytest.approx(dots[1][0], abs=1)
    assert dots[1][1] - dots[0][1] > 100


def test_a_2d_diagnosis_has_all_its_figures_even_of_a_field_at_rest(tmp_path):
    paths = save_diagnosis_figures({"../m": diagnosis(2, lambda t, x: 0 * x)}, tmp_path)
    assert sorted(paths) == sorted(tmp_path.iterdir())
    names = {"over-time", "mechanism", "paths-projected", "divergence-maps", "helmholtz", "paths-without-dipole"}
    assert {path.stem for path in paths} == names


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "samples",
    [
        rows(50, 1),
        rows(1, 3),
        np.ones((9, 2)),
        np.array([[0, 1], [1, 2], [np.nan, np.inf]]),
        np.full((3, 5, 7, 1), 99, np.uint8),
        np.full((2, 300, 200, 3), 99, np.uint8),
    ],
    ids=["one column", "one row", "constant", "not finite", "grey", "large"],
)
def test_odd_samples_are_drawn_side_by_side(samples, tmp_path):
    for sheet in filter(None, (draw({"a": samples}, samples, ()) for draw in (comparison, column_histograms))):
        with Image.open(sheet.save(tmp_path / "a.png")) as image:
            assert all(half.std() > 5 for half in np.hsplit(np.asarray(image), 2))


def test_an_images_colours_reach_the_figure_unchanged(tmp_path):
    images = np.tile(np.array([200, 30, 90], np.uint8), (4, 8, 8, 1))
    with Image.open(comparison({"a": images}, None, ()).save(tmp_path / "a.png")) as image:
        assert (np.asarray(image) == [200, 30, 90]).all(axis=2).mean() > 0.5


@pytest.mark.parametrize("samples", [{}, {"a": rows(0, 2)}, {"a": rows(5, 2), "b": rows(5, 3)}])
def test_samples_that_cannot_be_compared_are_refused(samples):
    with pytest.raises(InputError, match="all of one shape"):
        comparison(samples, None, ())


def test_a_file_of_samples_has_no_step_count():
    assert score_table(Content([ModelScore("out.npy", 0, "swd", 3.0)]), "swd").header == ["Model", "Samples"]
