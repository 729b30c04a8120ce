"""Adapt the class with which formulaic evaluates a formula and codes its terms."""

import contextlib
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.extras import Foreign, require
from .factor_levels import refuse_many_levels, refuse_unseen
from .formula_dtypes import with_formula_dtype

# Code whose integers may overflow, and code in which 1 and 1.0 differ because it makes text.
_MULTIPLIES = re.compile(r"\*|\b(square|pow|power|mul|multiply|\w*prod)\(")
_MAKES_TEXT = re.compile(r"\b(str|string|format)\b")


@functools.cache
def checking_materializer() -> Callable[..., Foreign]:
    """Return a subclass of formulaic's pandas materializer.

    It multiplies integers as floats, takes any text for a factor, and checks the levels of factors.
    """
    base: Any = require("formulaic.materializers", "A formula").PandasMaterializer

    class CheckingMaterializer(base):
        # Otherwise formulaic's metaclass demands a decorator from one of its own dependencies.
        INTERFACE_EXPLICIT_OVERRIDES = False

        def _evaluate(self, expr: str, metadata: Foreign, spec: Foreign) -> tuple[Any, set[str]]:
            integers = [name for name, dtype in self.data.dtypes.items() if dtype.kind == "i"]
            if integers and _MULTIPLIES.search(expr) and not _MAKES_TEXT.search(expr):
                floats = base(self.data.astype(dict.fromkeys(integers, float)), self.context)
                # Code that needs integers, such as an index, fails here and gets them below.
                with contextlib.suppress(TypeError, ValueError, LookupError):
                    values, variables = floats._evaluate(expr, metadata, spec)
                    values = _as_column(values)
                    if not (_is_marked_as_factor(values) or self._is_categorical(values)):
                        return values, variables
            values, variables = super()._evaluate(expr, metadata, spec)
            return _as_column(values), variables

        def _build_model_matrix(self, spec: Foreign, drop_rows: Sequence[int]) -> Foreign:
            # Once the columns are known, no other data can add to them.
            if not spec.structure:
                for term in spec.formula:
                    factors = [self.factor_cache[factor.expr] for factor in term.factors]
                    refuse_many_levels(factors)
            return super()._build_model_matrix(spec, drop_rows=drop_rows)

        def _encode_numerical(
            self,
            values: Foreign,
            metadata: Foreign,
            encoder_state: dict[str, Any],
            spec: Foreign,
            drop_rows: Sequence[int],
        ) -> Foreign:
            encoded = super()._encode_numerical(values, metadata, encoder_state, spec, drop_rows)
            # An interaction multiplies these columns.
            is_integer = hasattr(encoded, "dtype") and encoded.dtype.kind in "iu"
            return encoded.astype(float) if is_integer else encoded

        def _encode_categorical(
            self,
            values: Foreign,
            metadata: Foreign,
            encoder_state: dict[str, Any],
            spec: Foreign,
            drop_rows: Sequence[int],
            reduced_rank: bool = False,
        ) -> Foreign:
            refuse_unseen(values, encoder_state.get("categories"), drop_rows)
            return super()._encode_categorical(
                values, metadata, encoder_state, spec, drop_rows, reduced_rank
            )

    return CheckingMaterializer


def _is_marked_as_factor(values: object) -> bool:
    """Return whether a function such as `C()` has declared these values to be a factor."""
    metadata = getattr(values, "__formulaic_metadata__", None)
    return metadata is not None and metadata.kind.value == "categorical"


def _as_column(values: Any) -> Any:
    """Convert text or objects that a term has made, as the columns of the data were."""
    pandas = require("pandas", "A formula")
    # The types are compared exactly, because what formulaic has marked comes in a proxy.
    if type(values) is list and any(isinstance(cell, str) for cell in values):
        values = np.asarray(values, object)
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "UO":
        return with_formula_dtype(pandas.Series(values, dtype=object))
    if type(values) is pandas.Series and not isinstance(values.dtype, np.dtype):
        return with_formula_dtype(values)
    return values
