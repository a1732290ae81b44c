"""A command's help, which fits a screen: its options in groups, and the rare ones left to --help-all."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand

from dsrf_cli.terminal import say

_ALL, _OWN = "--help-all", "Options"
_GROUPS = {
    _OWN: "",
    "Data": "data size columns conditional given target history horizon source",
    "The network": "factory shape call classes time-scale noise-at predicts schedule mask observed range",
    "Its sampler": "parity parity-steps temperature clip null guidance",
    "Pairs": "solver rtol atol correction delta alpha t-stop candidates probes shared-probes ranking",
    "Scores": "features score",
    "The run": "run seed device set overwrite trust-code json",
}
_GROUP_OF = {f"--{flag}": group for group, flags in _GROUPS.items() for flag in flags.split()}
_RARE = {
    "run": "size columns tune seeds verbose",
    "import": "heads revision one-hot guidance-interval stretch parity-steps observed range weights seed",
    "gen-pairs": "budget objective tuned batch-size",
    "reflow": "distill",
}


class GroupedOptions(TyperCommand):
    _shows_all = False

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self._shows_all = _ALL in args
        if self._shows_all:
            say(ctx.get_help())
            ctx.exit()
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rare = [] if self._shows_all else [f"--{flag}" for flag in _RARE.get(self.name or "", "").split()]
        groups = defaultdict(list)
        for parameter in self.params:
            if (record := parameter.get_help_record(ctx)) and (flag := parameter.opts[0]) not in rare:
                groups[_GROUP_OF.get(flag, _OWN) if flag.startswith("-") else "Arguments"].append(record)
        for group in filter(groups.get, ("Arguments", *_GROUPS)):
            with formatter.section(group):
                formatter.write_dl(groups[group])
        if rare:
            formatter.write_paragraph()
            formatter.write_text(f"{_ALL} also describes {', '.join(rare)}.")
