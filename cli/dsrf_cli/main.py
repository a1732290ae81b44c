"""The list of commands, and how each kind of ending becomes an exit code."""

import signal
import sys
from collections.abc import Callable
from functools import wraps
from inspect import signature
from types import FrameType
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from dsrf.errors import DsrfError, InputError
from dsrf.interrupts import Interrupted
from dsrf.progress import reporting_to
from dsrf_cli import terminal
from dsrf_cli.commands import importing, info, measure, run, selftest, ship, stages, study
from dsrf_cli.help import GroupedOptions

_GROUPS: dict[str, dict[str, Any]] = {
    "The whole job": {"run": run.run},
    "Stage by stage": {
        "train": stages.train,
        "import": importing.import_,
        "gen-pairs": stages.gen_pairs,
        "reflow": stages.reflow,
        "distill": stages.distill,
        "refine": stages.refine,
    },
    "Measure": {
        "eval": measure.eval_,
        "study": study.study,
        "tune": measure.tune,
        "diagnose": measure.diagnose,
        "report": measure.report,
    },
    "Ship": {"export": ship.export, "sample": ship.sample},
    "Inspect": {"info": info.info, "selftest": selftest.selftest},
}


class _GroupedHelp(TyperGroup):
    def format_commands(self, context: Any, formatter: Any) -> None:
        for group, names in _GROUPS.items():
            with formatter.section(group):
                formatter.write_dl([(name, self.commands[name].get_short_help_str(120)) for name in names])


# Plain help: loading Rich to draw it would take longer than all the rest of `dsrf --help`.
app = typer.Typer(cls=_GroupedHelp, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        terminal.say(f"dsrf {version('dsrf')}")
        raise typer.Exit


@app.callback(epilog="Start with `dsrf run` for the demo, or `dsrf run --data PATH` for your own data.")
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Turn a dataset or a trained flow into a generator that samples in one step, shipped as one ONNX file."""


def _taking(parameter: str) -> frozenset[str]:
    commands = (named for group in _GROUPS.values() for named in group.items())
    return frozenset(name for name, command in commands if parameter in signature(command).parameters)


def _is_out_of_memory(error: RuntimeError) -> bool:
    if "torch" not in sys.modules:  # Sampling from an ONNX file needs no PyTorch, and may have none.
        return False
    from dsrf.devices import is_out_of_memory

    return is_out_of_memory(error)


def _ending_cleanly(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def guarded(**arguments: Any) -> None:
        terminal.trusted_commands.set(_taking("trust_code") if arguments.get("trust_code") else frozenset())
        try:
            with terminal.Display() as display, reporting_to(display):
                command(**arguments)
        except DsrfError as error:
            terminal.tell_error(str(error), likely_shared=isinstance(error, InputError))
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except MemoryError:
            terminal.tell_error("the machine ran out of memory. Lower --batch-size or --count and run again.")
            raise typer.Exit(1) from None
        except RuntimeError as error:
            if "CUDA error: unspecified launch failure" in str(error):
                terminal.tell_error(
                    "the GPU stopped with a launch failure. Run the same command again to go on from the last "
                    "checkpoint. If other programs are using this GPU, first set DSRF_CUDA_GRAPHS=0."
                )
                raise typer.Exit(1) from None
            if not _is_out_of_memory(error):
                raise
            terminal.tell_error("the device ran out of memory. Lower --batch-size (pairs.batch_size) and run again.")
            raise typer.Exit(1) from None
        except KeyboardInterrupt as stop:
            terminal.tell("Stopped. Run the same command again to go on.")
            raise typer.Exit(128 + getattr(stop, "signal_number", signal.SIGINT)) from None

    return guarded


for _commands in _GROUPS.values():
    for _name, _command in _commands.items():
        app.command(_name, cls=GroupedOptions, context_settings={"max_content_width": 120})(_ending_cleanly(_command))


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise Interrupted(number)


def main() -> None:
    signal.signal(signal.SIGTERM, _interrupt)
    app(prog_name="dsrf")
