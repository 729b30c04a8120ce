"""Refuse a factor level that a formula has no column for.

formulaic only warns of such a level, and then codes it as zeros. Turning that warning into an error
would change the warning filters of every thread, so the levels are checked just before formulaic
codes them. It does that in two places: in its materializer, and in the encoder that `C()` returns.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.extras import Foreign, require


@functools.cache
def checking_materializer() -> Callable[..., Foreign]:
    """Return a subclass of formulaic's pandas materializer that refuses unseen levels."""
    base: Any = require("formulaic.materializers", "A formula").PandasMaterializer

    class CheckingMaterializer(base):
        # Otherwise formulaic's metaclass demands a decorator from one of its own dependencies.
        INTERFACE_EXPLICIT_OVERRIDES = False

        def _encode_categorical(
            self,
            values: Foreign,
            metadata: Foreign,
            encoder_state: dict[str, Any],
            spec: Foreign,
            drop_rows: Sequence[int],
            reduced_rank: bool = False,
        ) -> Foreign:
            _refuse_unseen(values, encoder_state.get("categories"), drop_rows)
            return super()._encode_categorical(
                values, metadata, encoder_state, spec, drop_rows, reduced_rank
            )

    return CheckingMaterializer


def checking_categorical(
    data: object, *args: object, levels: Iterable[Hashable] | None = None, **options: object
) -> Foreign:
    """Do what formulaic's `C()` does, but refuse a level outside `levels` or the sample's."""
    formulaic = require("formulaic", "A formula")
    factor = require("formulaic.transforms", "A formula").C(data, *args, levels=levels, **options)
    encode = factor.__formulaic_metadata__.encoder

    def check_and_encode(
        values: Foreign, *, drop_rows: Sequence[int], encoder_state: dict[str, Any], **rest: object
    ) -> Foreign:
        known = encoder_state.get("categories") if levels is None else levels
        _refuse_unseen(values, known, drop_rows)
        return encode(values, drop_rows=drop_rows, encoder_state=encoder_state, **rest)

    return formulaic.FactorValues(factor, encoder=check_and_encode)


def _refuse_unseen(
    values: Foreign, levels: Iterable[Hashable] | None, drop_rows: Sequence[int]
) -> None:
    """Raise if a row that is not dropped has a value outside `levels`, provided those are known."""
    if levels is None:
        return
    pandas = require("pandas", "A formula")
    # formulaic passes the values in a proxy that pandas cannot always read.
    column = pandas.Series(getattr(values, "__wrapped__", values))
    kept = np.delete(np.arange(len(column)), list(drop_rows))
    unseen = set(pandas.unique(column.iloc[kept])).difference(levels)
    if unseen:
        raise ValueError(f"A factor has a level that the sample lacks: {unseen}")
