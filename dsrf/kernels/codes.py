"""The integers that kernels take and give. cpp/ops/ declares the same values."""

from enum import IntEnum


class Stream(IntEnum):
    """What a random number is for. Streams of one seed are independent."""

    SOURCE = 0
    COMPONENT = 1
    CANDIDATE = 2
    PROBE = 3
    DIRECTION = 4


class Distribution(IntEnum):
    """The distribution of a draw."""

    UNIFORM = 0
    NORMAL = 1
    SIGN = 2


class SearchObjective(IntEnum):
    """What the search minimises: |div|, max(0, -div) or div."""

    ABS = 0
    CONVERGENT = 1
    SIGNED = 2


class Phase(IntEnum):
    """Where a row stands after a step. A batch is sorted in this order, so each group is one slice."""

    DUE = 0  # The correction runs before its next step.
    RUNNING = 1
    REJECTED = 2
    DONE = 3
    FAILED = 4
