"""The docs' snippets run, their commands parse, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_the_python_pages_snippets_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in snippets(ROOT / "docs" / "python.md", "python"):
        exec(code, names)
    assert names["same_points"] == pytest.approx(names["points"], abs=1e-4)
    assert (tmp_path / "network.onnx").exists()


def test_the_serving_snippets_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests" / "fixtures" / "v1" / "points", "dsrf-run")
    shutil.copy("dsrf-run/generator.onnx", "model.onnx")
    for code in [*snippets(PAGES[0], "python"), *snippets(ROOT / "docs" / "deployment.md", "python")[:2]]:
        names = {}
        exec(code, names)
        assert names.get("samples", names.get("rows")).shape[1] == 2


def test_the_settings_pages_file_resolves(tmp_path):

    from dsrf.planning.planner import make_plan

    (tmp_path / "mine.toml").write_text(snippets(ROOT / "docs" / "settings.md", "toml")[0])
    assert set(make_plan(tmp_path / "mine.toml", {}, "cpu")[0].config.compare) == {"vanilla", "midpoint"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page, commands):
    for script in snippets(page, "sh"):
        for line in re.findall(r"(?:^|--no-python -- )dsrf ([^&#>\n]*)", script.replace("\\\n", " "), re.MULTILINE):
            name, *arguments = shlex.split(line)
            if not name.startswith("--"):
                commands[name].make_context(name, arguments)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    assert "<!--" not in page.read_text()
