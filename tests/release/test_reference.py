"""The reference pages, held to the code. DSRF_UPDATE=1 rewrites them."""

import ast
import dataclasses
import inspect
import itertools
import json
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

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
    page = [(ROOT / "docs" / "settings.md").read_text().split("\n## Top level")[0]]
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
