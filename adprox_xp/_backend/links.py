"""The per-sample losses that the CPU kernels know."""

from enum import IntEnum


class Link(IntEnum):
    SQUARES = 0
    LOGISTIC = 1
