"""Estimate how long one pass of the filter and smoother takes, without tracing the model.

The constants were measured on one CPU core. Only their rough size matters, since they are compared
with the seconds that compiling takes.
"""

from .._model.lengths import length_class

# What a call of the compiled programs from the host costs, however little they compute.
DISPATCH_SECONDS = 1e-3
# So many times slower is a program that was not optimised.
UNOPTIMISED_SLOWDOWN = 10
# A general program that is quicker than this is quick enough without being optimised.
_BRIEF_GENERAL_SECONDS = 0.012


def specialised_seconds(n: int, p: int, step_size: float) -> float:
    """Estimate one pass of a specialised program that updates so many numbers an observation."""
    return n * p * (1e-7 + 1e-8 * step_size)


def general_seconds(n: int, p: int, width: int) -> float:
    """Estimate one pass of a general program. A padded time point costs half a real one."""
    operations = width**3 + 12 * p * (width + p) ** 2
    return DISPATCH_SECONDS + 1e-9 * operations * (n + length_class(n) / 2)


def is_worth_optimising(passes: float, n: int, p: int, width: int) -> bool:
    """Return whether a general program should be optimised. All lengths of a class agree on it."""
    return passes * general_seconds(length_class(n), p, width) > _BRIEF_GENERAL_SECONDS
