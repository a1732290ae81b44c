"""The kinds of data, such as images, tables and a policy's chunks."""

from dsrf.kinds.registry import KINDS, Kind, fit_condition, make_scorer, register_kind, without_missing
