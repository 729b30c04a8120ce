"""Refuse a model and data that cannot go together."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from .._families.family import Family
from .._families.gaussian import Gaussian
from .._inputs.arrays import default_float
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Names
from .._inputs.series import place
from .._jax.trees import Tensor, concrete, is_traced, replace
from .._unknowns.free import is_unknown
from .forms import Form
from .leaves import inputs, owners, title
from .parameters.plans import find_parameters


def check_model(model: object) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Form):
        hint = "Use its .model." if hasattr(model, "model") else "Wrap components in Model(...)."
        raise TypeError(f"model must be a Model or StateSpace, not {type(model).__name__}. {hint}")


def refuse_unknowns(model: Form, p: int, names: Names) -> None:
    """Raise if the model has unknowns, and name them."""
    if any(map(is_unknown, jax.tree.leaves(model, is_leaf=is_unknown))):
        listed = ", ".join(find_parameters(model, p, names).names)
        raise ValueError(
            f"The model has unknown parameters: {listed}. Give "
            "them values, or estimate them and use fit(model, y).model."
        )


def warn_of_precision(tree: PyTree) -> None:
    """Warn if JAX is about to cut float64 arrays to float32."""
    if default_float() == np.float32 and any(
        isinstance(x, np.ndarray) and x.dtype == np.float64 for x in jax.tree.leaves(tree)
    ):
        warnings.warn(
            "JAX will cut float64 input to float32. To keep its precision, run "
            'jax.config.update("jax_enable_x64", True) first. To compute in float32 without this '
            "warning, pass float32 arrays.",
            stacklevel=1,
        )


def check_values(model: Form, values: Tensor, labels: DataLabels) -> None:
    """Refuse known data that are infinite, outside the support, or lack an input."""
    y = concrete(values)
    if y is None:
        return
    y = y.reshape(len(y), -1) if y.ndim == 2 else y[:, None]
    p, names, seen = y.shape[1], labels.series, ~np.isnan(y)

    def refuse(mask: Tensor, series: Sequence[int], problem: str) -> None:
        if np.any(mask):
            row, column = np.argwhere(mask)[0]
            cell = place(labels, row, series[column])
            raise ValueError(f"y is {y[row, series[column]]:g} in {cell}, but {problem}.")

    refuse(np.isinf(y), range(p), "cannot be infinite. Use NaN for a missing value")
    for leaf in inputs(model, p, names):
        value = concrete(leaf.value)
        if value is None or not np.isnan(value).any():
            continue
        series, part = list(leaf.owner.series), leaf.owner.part
        absent, what = np.isnan(part._timed(leaf.field, value, leaf.width)), title(leaf)
        if leaf.field == "x":
            series = series if leaf.entry is None else series[leaf.entry : leaf.entry + 1]
            hits = np.argwhere(absent & seen[:, series].any(axis=1, keepdims=True))
            if len(hits) and part._labels["columns"]:
                design = part._labels["columns"][leaf.entry or 0]
                what = f"the regressor {design.names[hits[0, 1]]!r}"
                what = f"one of {', '.join(design.variables)}" if design.coding else what
            absent = absent[:, None]
        absent = np.asarray(absent.any(axis=2)) if absent.ndim == 3 else absent
        problem = f"{what} is NaN or absent there. Supply it, or set y to NaN"
        refuse(absent & seen[:, series], series, problem)
    for part, _, columns in owners(model, p, names):
        if isinstance(part, Family) and not is_traced(part):
            if isinstance(part, Gaussian):
                if part.boxcox is None:
                    continue
                part = replace(part, variance=None, cov=None)
            known = jax.tree.map(
                lambda x: np.ones(()) if is_unknown(x) else x, part, is_leaf=is_unknown
            )
            cells = known._map(lambda _, x: np.asarray(x))._as_cells(len(columns))
            for mask, problem in cells._faults(y[:, list(columns)]):
                refuse(mask, columns, problem)
