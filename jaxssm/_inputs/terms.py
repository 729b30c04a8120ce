"""Adjust what a formula's terms mean: R's power operator, and the handling of missing values."""

import functools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from .._base.extras import Foreign, require
from .._base.notices import warn
from .scopes import QUOTED

# Functions that decide for themselves what a missing value means, or that read another row.
_HANDLES_MISSING = re.compile(
    r"\b(fillna|[bf]fill|interpolate|combine_first|nan_to_num|(is|not)(na|nan|null|finite)"
    r"|lag|shift)\b"
)
# Quoted text is matched as well, so that a caret inside it is passed over.
_QUOTED_OR_CARET = re.compile(rf"{QUOTED}|\^(?=[\s(+-]*(?:(?P<digit>\.?\d)|(?P<name>\w*)))")
_INNERMOST_BRACKETS = re.compile(r"\([^()]*\)|\{[^{}]*\}")
# A single variable or call to a power, where "#" stands for the brackets of the call.
_POWER_OF_TERM = re.compile(r"(?P<term>[^\W\d][\w.]*#?)\s*\*\*\s*(?P<exponent>\d+)")


def factors_of(coding: Foreign) -> list[Foreign]:
    """List the expressions that make up the terms of a formula, which formulaic calls factors."""
    return [factor for term in coding.formula for factor in term.factors]


def without_left_side(formula: str) -> str:
    """Drop a leading `~`, and refuse anything before it. Inside brackets, `~` is Python's "not"."""
    left_side, tilde, _ = _outside_brackets(formula).rpartition("~")
    if left_side.strip():
        raise ValueError(f"The formula {formula!r} must have no left side: y goes to the verb.")
    return formula.partition("~")[2] if tilde else formula


def with_powers(formula: str, names: Mapping[str, object]) -> str:
    """Rewrite R's `^` as `**`. To Python it is exclusive or, and binds loosely.

    The exponent must be a number, or one of the caller's `names` that holds a number.
    """

    def rewrite(match: re.Match[str]) -> str:
        if not match[0].startswith("^"):
            return match[0]
        if not match["digit"] and not isinstance(names.get(match["name"]), int | float | np.number):
            raise ValueError(
                f"The formula {formula!r} has a ^ that is not followed by a number. Write ** for "
                "a power, or != for exclusive or."
            )
        return "**"

    rewritten = _QUOTED_OR_CARET.sub(rewrite, formula)
    if power := _POWER_OF_TERM.search(_outside_brackets(rewritten)):
        term = power["term"].replace("#", "(...)")
        warn(
            f"In the formula {formula!r}, {term} is crossed with itself, which leaves it as it "
            f"is. For a power, write I({term}**{power['exponent']})."
        )
    return rewritten


def _outside_brackets(formula: str) -> str:
    """Empty the quoted text of a formula, and replace each bracketed part by "#"."""
    text = re.sub(QUOTED, "''", formula)
    while _INNERMOST_BRACKETS.search(text):
        text = _INNERMOST_BRACKETS.sub("#", text)
    return text


def required_variables(coding: Foreign, variables: Collection[str]) -> list[str]:
    """List the variables that a row cannot do without, even if a comparison would give False."""
    expressions = {factor.expr for factor in factors_of(coding)}
    unguarded = [code for code in expressions if not _HANDLES_MISSING.search(code)]
    return [
        name
        for name in variables
        if any(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", code) for code in unguarded)
    ]


@functools.cache
def nan_skipping_transforms() -> dict[str, Callable[..., Any]]:
    """Return replacements for the transforms that would spread one NaN over a whole column."""
    transforms = require("formulaic.transforms", "A formula")

    def skipping_nan(transform: Callable[..., Any]) -> Callable[..., Any]:
        # formulaic keeps what a transform has learned, such as a mean, in `_state`.
        def learn_then_apply(data: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
            if not _state:
                values = np.asarray(data, float)
                complete = ~np.isnan(values).reshape(len(values), -1).any(axis=1)
                transform(values[complete], *args, _state=_state, **options)
            return transform(data, *args, _state=_state, **options)

        return transforms.stateful_transform(learn_then_apply)

    names = ("center", "scale", "standardize")
    return {name: skipping_nan(transforms.TRANSFORMS[name]) for name in names}
