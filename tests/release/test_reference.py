"""The reference pages, held to the code. DSRF_UPDATE=1 rewrites them."""

import ast
import dataclasses
import inspect
import itertools
import json
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import dsrf
from dsrf.data.readers import celeba
from dsrf.planning.defaults import preset_defaults, preset_names
from dsrf.planning.plan import Plan
from dsrf.settings.parsing import settings_classes

ROOT = Path(__file__).parents[2]
COMMON = ("--run", "--seed", "--device", "--set", "--overwrite", "--trust-code", "--json")


def field_docs(cls):
    """The string under each field, which Python itself throws away."""
    docs = {}
    for owner in reversed([base for base in cls.__mro__ if dataclasses.is_dataclass(base)]):
        body = ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0].body
        for field, after in itertools.pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                docs[field.target.id] = " ".join(after.value.value.split())
    return docs


def cell(text):
    return str(text).replace("|", "\\|")


def preset_config(name, shape=(2,)):
    return Plan((), *preset_defaults(name, None, False, shape), shape).replanned().config


def presets_table():
    rows = ["| preset | recipe | minutes | network | holdout | `data.max_size` | schedule | after the pairs |"]
    rows.append("|---" * 8 + "|")
    for name in preset_names():
        config = preset_config(name)
        later = ["reflow"] * bool(config.reflow.rounds) + [key for key in ("distill", "refine") if getattr(config, key)]
        minutes = f"{config.minutes:g}" if config.minutes else None
        cells = [
            config.recipe,
            minutes,
            config.network.name,
            config.holdout,
            config.data.max_size,
            config.train.schedule,
        ]
        rows.append(f"| `{name}` | {' | '.join(str(one or '') for one in cells)} | {', '.join(later)} |")
    return "\n".join(rows) + "\n"


def test_the_defaults_that_the_prose_states_are_the_codes():
    pictures, table, board = map(preset_config, ("images-cpu", "table", "checkerboard"))
    search, demo = dsrf.Search(), preset_config("demo")
    steps, passes = board.pairs.solver.steps, (search.candidates + 1) * (search.probes + 1)
    stated = {
        "../README.md": [
            f"sizes itself to {pictures.minutes:g} minutes for pictures",
            f"It is {'on' if demo.pairs.correction or pictures.pairs.correction else 'off'} by default",
        ],
        "recipe.md": [f"Reflow is {'on' if pictures.reflow.rounds or table.reflow.rounds else 'off'}"],
        "method.md": [
            f"{round(board.pairs.correction.t_stop * steps)} of {steps}",
            f"takes {passes} passes",
            f"Probes are {'shared' if search.shared_probes else 'fresh'}",
            f"is `{search.objective}`",
            f"never uses, is {search.budget:g}",
            f"{dsrf.Project().h} apart, or {board.pairs.correction.h} in the",
            f"a side of {board.data.cell_size:g}",
            f"{board.network.depth} hidden layers of {board.network.width}",
            f"central crop of {celeba.CROP}",
        ],
        "scores.md": [f"| `{pictures.eval.features}` | `resnet18.a1_in1k` at"],
        "deployment.md": [f"seed is {demo.seed} unless given"],
        "tutorials/pictures.md": [f"squares of {pictures.data.max_size} pixels", f"to {pictures.minutes:g} minutes"],
        "tutorials/table.md": [f"up to {table.minutes:g} for a large", f"sets {table.holdout:.0%} of the rows aside"],
    }
    texts = {page: " ".join((ROOT / "docs" / page).read_text().split()) for page in stated}
    assert [(page, one) for page, phrases in stated.items() for one in phrases if one not in texts[page]] == []


def test_the_page_of_commands_is_current(commands, is_current):
    page = [(ROOT / "docs" / "commands.md").read_text().split("\n## dsrf ")[0]]
    common = {}
    for name, command in commands.items():
        summary, example = inspect.cleandoc(command.help).split("\n\nExample: ")
        page += [f"## dsrf {name}\n\n{summary}\n\n```sh\n{example}\n```\n"]
        rows, shared = [], []
        for option in command.params:
            is_argument = option.param_type_name == "argument"
            spelled = (
                option.metavar or option.name.upper() if is_argument else "/".join(option.opts + option.secondary_opts)
            )
            usage = spelled if is_argument or not option.metavar else f"{spelled} {option.metavar}"
            row = f"| `{cell(usage)}` | {cell(option.help)} |"
            if spelled in COMMON and name != "sample":
                common[spelled] = row
                shared.append(f"`{spelled}`")
            else:
                rows.append(row)
        page += ["| argument | meaning |\n|---|---|\n" + "\n".join(rows) + "\n"] * bool(rows)
        page += [f"[Common options](#common-options): {', '.join(shared)}.\n"] * bool(shared)
    page += ["## Common options\n\n| flag | meaning |\n|---|---|\n" + "\n".join(common.values()) + "\n"]
    assert is_current(ROOT / "docs" / "commands.md", "\n".join(page))


def test_the_page_of_settings_is_current(sections, is_current):
    page = [(ROOT / "docs" / "settings.md").read_text().split("\n| preset |")[0], presets_table()]
    for prefix, cls, fields in sections:
        if getattr(cls, "name", None) in ("adm", "diffusers", "external"):  # `dsrf import` fills these in.
            continue
        if prefix.startswith(("student.", "network.diffusion", "network.conventions")):  # As above, or as `network`.
            continue
        title = prefix.rstrip(".") or "Top level"
        page += [f'### {title} = "{cls.name}"\n' if hasattr(cls, "name") else f"## {title}\n"]
        docs, hints, rows = field_docs(cls), get_type_hints(cls), []
        for field in fields:
            if settings_classes(hints[field.name]) and field.name not in docs:
                continue
            default = (
                "" if field.default is dataclasses.MISSING else f"`{json.dumps(field.default).replace('null', 'none')}`"
            )
            choices = get_args(hints[field.name]) if get_origin(hints[field.name]) is Literal else ()
            meaning = docs[field.name] + (f" One of: {', '.join(map(str, choices))}." if choices else "")
            rows.append(f"| `{field.name}` | {default} | {cell(meaning)} |")
        page += ["| key | default | meaning |\n|---|---|---|\n" + "\n".join(rows) + "\n"]
    assert is_current(ROOT / "docs" / "settings.md", "\n".join(page))
