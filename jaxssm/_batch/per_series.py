"""What a batch runs for each of its series, given the task and options that all share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._fitting.mixture import mixture_forecast
from .._fitting.objective import Objective, Task
from .._fitting.uncertainty import Uncertainty, measure
from .._inference.evaluation import Method
from .._inference.posterior import Window
from .._inference.requests import Request
from .._jax.trees import Key, Tensor, replace
from .._model.assembly import Layout, assemble
from .._model.forms import Form
from .._model.patches import with_future
from .._verbs.forecast import ahead
from .._verbs.options import Covariances
from .._verbs.prediction import Prediction
from .._verbs.smooth import MOMENTS, SmoothResult, smoothed
from .pooling import Item, own_task


def model_of(shared: tuple[Task, PyTree], item: Item) -> Form:
    """Its fitted model."""
    return Objective(own_task(shared[0], item)).model(item["values"])


def measure_one(shared: tuple[Task, None], item: Item) -> Uncertainty:
    """The uncertainty of its estimates."""
    return measure(own_task(shared[0], item), item["x"])


def forecast_one(
    shared: tuple[Task, tuple[int, Request, Tensor, Key, Key]], item: Item
) -> Prediction:
    """Its forecast. With the second key, that carries the uncertainty of its estimates."""
    (steps, request, level, key, drawing), y, origin = shared[1], item["y"], item["length"]
    assembled = assemble(*with_future(model_of(shared, item), y, item["future"], origin, steps))
    found = replace(ahead(assembled, Window(origin, steps), request, level, key), _y=y)
    if drawing is None:
        return found
    task, (optimum, spread) = own_task(shared[0], item), item["drawn"]
    return mixture_forecast(
        found, task, optimum, spread, item["future"], request, drawing, key is not None
    )


def smooth_one(
    shared: tuple[Task, tuple[Method, Key, Covariances]], item: Item
) -> tuple[SmoothResult, Layout]:
    """Its smoothed moments, which are NaN past its end."""
    assembled = assemble(model_of(shared, item), item["y"])
    result = smoothed(assembled, *shared[1])
    inside = jnp.arange(len(item["y"])) < item["length"]

    def cut(x: Tensor) -> Array:
        return jnp.where(inside.reshape(-1, *(1,) * (x.ndim - 1)), x, jnp.nan)

    shown = {name: getattr(result, name) for name in MOMENTS}
    for name, each in shown.items():
        mean, cov, std = jax.tree.map(cut, (each.mean, each.cov, each.std))
        shown[name] = replace(each, mean=mean, cov=cov, std=std)
    loadings = result._loadings._replace(mean=cut(result._loadings.mean))
    return replace(result, **shown, _loadings=loadings), assembled.layout
