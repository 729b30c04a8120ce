"""The likelihood of a bound model, by the cheapest way that its structure allows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._families.quadrature import Cells
from .._inputs.series import as_columns
from .._jax.control import cond
from .._jax.trees import Key, Tensor, stop_gradient
from .._model.assembly import AssembledModel, assemble, in_common_precision
from .._model.forms import Form
from .differenced import differenced
from .evaluation import Evaluation, Method, evaluate
from .footprint import reserve_gains
from .panels import as_series, is_panel, over_members, worst


def by_members(model: Form, p: int, method: Method) -> bool:
    """Whether a likelihood is found a series at a time. Joint draws need the whole system."""
    return not method.draws and is_panel(model, p)


def likelihood_of(
    model: Form,
    y: Tensor,
    method: Method,
    key: Key,
    start: Cells | None = None,
    steps: Array | None = None,
    gapless: bool | None = None,
) -> Evaluation:
    """`evaluate`. `gapless` is `Differenced.holds`, if it is known: then one way is compiled."""

    def run(assembled: AssembledModel) -> Evaluation:
        reserve_gains(assembled)
        i = assembled.system.member
        own = start if start is None or i is None else start[:, i, None]
        return evaluate(assembled, method, key, own, steps)

    def whole() -> Evaluation:
        return run(assemble(model, y))

    if by_members(model, as_columns(y).shape[1], method):
        return _joined(over_members(run, model, y)[0])
    if method.marginal or gapless is False:
        return whole()
    if (short := differenced(*in_common_precision(model, y))) is None:
        return whole()
    if gapless:
        return short.evaluate()
    return cond(
        stop_gradient(short).holds() & jnp.all(short.arima.variance > 0), short.evaluate, whole
    )


def _joined(each: PyTree) -> Evaluation:
    sums = jax.tree.map(lambda x: jnp.sum(x, dtype=x.dtype), each._replace(mode=None))
    mode = None if each.mode is None else as_series(each.mode)
    return sums._replace(status=worst(each.status), mode=mode, exact=each.exact[0])
