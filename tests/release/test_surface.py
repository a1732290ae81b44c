"""The public surface and the reference pages, held to the code. DSRF_UPDATE=1 rewrites them."""

import ast
import dataclasses
import inspect
import itertools
import json
import os
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import typer

import dsrf
import dsrf_export
from dsrf.models.model import Model
from dsrf.pipeline.config import Config
from dsrf.settings.tables import settings_classes
from dsrf_cli.main import app

ROOT = Path(__file__).parents[2]
COMMON = ("--run", "--seed", "--device", "--set", "--overwrite", "--trust-code", "--json")
COMMANDS = typer.main.get_command(app).commands


def is_current(path, text):
    if os.environ.get("DSRF_UPDATE"):
        path.write_text(text)
    return path.read_text() == text


def field_docs(cls):
    """The string under each field, which Python itself throws away."""
    docs = {}
    for owner in reversed([base for base in cls.__mro__ if dataclasses.is_dataclass(base)]):
        body = ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0].body
        for field, after in itertools.pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                docs[field.target.id] = " ".join(after.value.value.split())
    return docs


def sections(cls=Config, prefix=""):
    """Each settings class that a config can hold, with its key."""
    yield prefix, cls
    for field in own_fields(cls):
        for member in settings_classes(get_type_hints(cls)[field.name]):
            yield from sections(member, f"{prefix}{field.name}.")


def own_fields(cls):
    return [field for field in dataclasses.fields(cls) if field.name != "name"]


def signature(function):
    if dataclasses.is_dataclass(function):  # pydantic fills in a class's signature only once it has been used.
        for place, field in enumerate(own_fields(function)):
            default = "" if field.default is dataclasses.MISSING else f" = {field.default!r}"
            yield f"{field.name}{default}, at {place}"
        return
    parameters = inspect.signature(function).parameters.values()
    for place, parameter in enumerate(parameters):
        where = f"at {place}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else "by keyword"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{parameter.name}{default}, {where}"


def surface():
    for package in (dsrf, dsrf_export):
        for name in package.__all__:
            thing = getattr(package, name)
            yield f"{package.__name__}.{name}"
            if not (isinstance(thing, type) and issubclass(thing, Exception)):
                yield from (f"{package.__name__}.{name}: {argument}" for argument in signature(thing))
    for method in (Model.forward, Model.sample, Model.batches, dsrf_export.Sampler.sample, dsrf_export.Sampler.batches):
        yield from (f"{method.__qualname__}: {argument}" for argument in signature(method))
    for name, command in COMMANDS.items():
        yield from (f"dsrf {name} {flag}" for option in command.params for flag in option.opts + option.secondary_opts)
    for prefix, cls in sections():
        choice = f" ({cls.name})" if hasattr(cls, "name") else ""
        yield from (f"setting {prefix}{field.name}{choice}" for field in own_fields(cls))


def test_nothing_public_is_gone_and_all_that_is_new_is_listed():
    path, lines = ROOT / "tests" / "surface.txt", list(surface())
    assert set(path.read_text().splitlines()) - set(lines) == set()
    assert is_current(path, "\n".join(lines) + "\n")


def cell(text):
    return str(text).replace("|", "\\|")


def test_the_page_of_commands_is_current():
    page = [(ROOT / "docs" / "commands.md").read_text().split("\n## dsrf ")[0]]
    common = {}
    for name, command in COMMANDS.items():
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


def test_the_page_of_settings_is_current():
    page = [(ROOT / "docs" / "settings.md").read_text().split("\n## Top level")[0]]
    for prefix, cls in sections():
        if getattr(cls, "name", None) in ("adm", "diffusers", "external"):  # `dsrf import` fills these in.
            continue
        title = prefix.rstrip(".") or "Top level"
        page += [f'### {title} = "{cls.name}"\n' if hasattr(cls, "name") else f"## {title}\n"]
        docs, hints, rows = field_docs(cls), get_type_hints(cls), []
        for field in own_fields(cls):
            if settings_classes(hints[field.name]) and field.name not in docs:
                continue
            default = (
                "" if field.default is dataclasses.MISSING else f"`{json.dumps(field.default).replace('null', 'none')}`"
            )
            choices = get_args(hints[field.name]) if get_origin(hints[field.name]) is Literal else ()
            meaning = docs[field.name] + (f" One of: {', '.join(choices)}." if choices else "")
            rows.append(f"| `{field.name}` | {default} | {cell(meaning)} |")
        page += ["| key | default | meaning |\n|---|---|---|\n" + "\n".join(rows) + "\n"]
    assert is_current(ROOT / "docs" / "settings.md", "\n".join(page))
