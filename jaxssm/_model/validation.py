"""Check that a model and its data go together, as far as their values are known before tracing."""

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
from .._inputs.series import as_columns, describe_cell
from .._jax.trees import Tensor, concrete, is_traced, replace
from .._unknowns.free import is_unknown
from .forms import Form
from .leaves import Leaf, design_of, inputs, leaf_title, owners, with_time_axis
from .parameters.table import find_parameters


def check_model(model: object) -> None:
    """Raise a TypeError for anything that is not a model."""
    if not isinstance(model, Form):
        if hasattr(model, "ids"):
            hint = "Take the fit of one series, fits[i], and use its .model."
        elif hasattr(model, "model"):
            hint = "Use its .model."
        else:
            hint = "Wrap components in Model(...)."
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
    """Raise if an observation is infinite, lacks an input, or is outside its family's support.

    Traced values pass here. Assembly checks them, and reports through the status.
    """
    y = concrete(values)
    if y is None:
        return
    y = as_columns(y)
    p = y.shape[1]
    _refuse_cells(
        y, labels, np.isinf(y), range(p), "cannot be infinite. Use NaN for a missing value"
    )
    for leaf in inputs(model, p, labels.series):
        _check_input_is_present(leaf, y, labels)
    for owner in owners(model, p, labels.series):
        if isinstance(owner.part, Family) and not is_traced(owner.part):
            _check_support(owner.part, owner.series, y, labels)


def _check_input_is_present(leaf: Leaf, y: np.ndarray, labels: DataLabels) -> None:
    """Raise if an input is NaN at a time point where one of its series is observed."""
    value = concrete(leaf.value)
    if value is None or not np.isnan(value).any():
        return
    series = list(leaf.owner.series)
    if leaf.field == "x" and leaf.entry is not None:
        # Each series has a design matrix of its own.
        series = series[leaf.entry : leaf.entry + 1]
    observed = ~np.isnan(y[:, series])
    absent = np.isnan(with_time_axis(leaf, value))
    subject = leaf_title(leaf)
    if leaf.field == "x":
        subject = _regressor_title(leaf, absent & observed.any(axis=1, keepdims=True))
        # Like the rows of Z, the regressors get an axis over series.
        absent = absent[:, None]
    if absent.ndim == 3:
        absent = np.asarray(absent.any(axis=2))
    problem = f"{subject} is NaN or absent there. Supply it, or set y to NaN"
    _refuse_cells(y, labels, absent & observed, series, problem)


def _regressor_title(leaf: Leaf, mask: np.ndarray) -> str:
    """Return what a message calls the first regressor in a mask of the design matrix."""
    if not mask.any() or not leaf.owner.part._labels["columns"]:
        return leaf_title(leaf)
    design = design_of(leaf)
    if design.coding:
        return f"one of {', '.join(design.variables)}"
    _, column = np.argwhere(mask)[0]
    return f"the regressor {design.names[column]!r}"


def _check_support(
    family: Family, series: Sequence[int], y: np.ndarray, labels: DataLabels
) -> None:
    """Raise if one of these series has a value that its family cannot produce."""
    if isinstance(family, Gaussian):
        # Only a Box-Cox transform restricts a Gaussian series, whatever its variance is.
        if family.boxcox is None:
            return
        family = replace(family, variance=None, cov=None)
    # An unknown counts as 1, which is valid for any parameter. As a Box-Cox power it allows any y.
    family = jax.tree.map(lambda x: np.ones(()) if is_unknown(x) else x, family, is_leaf=is_unknown)
    by_cell = family._map_arrays(lambda _, x: np.asarray(x))._broadcastable(len(series))
    for mask, problem in by_cell._support_violations(y[:, list(series)]):
        _refuse_cells(y, labels, mask, series, problem)


def _refuse_cells(
    y: np.ndarray, labels: DataLabels, mask: Tensor, series: Sequence[int], problem: str
) -> None:
    """Raise for the first cell of y in `mask`, whose columns are those of `series`."""
    if np.any(mask):
        row, mask_column = np.argwhere(mask)[0]
        column = series[mask_column]
        raise ValueError(
            f"y is {y[row, column]:g} in {describe_cell(labels, row, column)}, but {problem}."
        )
