"""Where a formula's terms mean something else here than in formulaic alone."""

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


def with_powers(formula: str, names: Mapping[str, object]) -> str:
    """The formula with R's `^` as `**`. To Python it is exclusive or, and binds loosely."""

    def power(found: re.Match[str]) -> str:
        if not found[0].startswith("^"):
            return found[0]
        if not found[1] and not isinstance(names.get(found[2]), int | float | np.number):
            raise ValueError(
                f"The formula {formula!r} has a ^ that is not followed by a number. Write ** for "
                "a power, or != for exclusive or."
            )
        return "**"

    rewritten = re.sub(rf"{QUOTED}|\^(?=[\s(+-]*(?:(\.?\d)|(\w*)))", power, formula)
    outside = re.sub(QUOTED, "", rewritten)
    while (shorter := re.sub(r"\([^()]*\)|\{[^{}]*\}", "#", outside)) != outside:
        outside = shorter
    if alone := re.search(r"([^\W\d][\w.]*#?)\s*\*\*\s*(\d+)", outside):
        term = alone[1].replace("#", "(...)")
        warn(
            f"In the formula {formula!r}, {term} is crossed with itself, which leaves it as it "
            f"is. For a power, write I({term}**{alone[2]})."
        )
    return rewritten


def needing_values(coding: Foreign, variables: Collection[str]) -> list[str]:
    """The variables without which a row cannot be coded, even if a comparison would give False."""
    factors = {factor.expr for term in coding.formula for factor in term.factors}
    plain = [expr for expr in factors if not _HANDLES_MISSING.search(expr)]
    return [
        name
        for name in variables
        if any(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", expr) for expr in plain)
    ]


@functools.cache
def transforms() -> dict[str, Callable[..., Any]]:
    """Replacements for the transforms that would spread one missing value over the column."""
    provided = require("formulaic.transforms", "A formula")

    def skipping(transform: Callable[..., Any]) -> Callable[..., Any]:
        def learn_then_apply(data: Any, *rest: Any, _state: dict[str, Any], **options: Any) -> Any:
            if not _state:
                values = np.asarray(data, float)
                seen = ~np.isnan(values).reshape(len(values), -1).any(axis=1)
                transform(values[seen], *rest, _state=_state, **options)
            return transform(data, *rest, _state=_state, **options)

        return provided.stateful_transform(learn_then_apply)

    names = ("center", "scale", "standardize")
    return {name: skipping(provided.TRANSFORMS[name]) for name in names}
