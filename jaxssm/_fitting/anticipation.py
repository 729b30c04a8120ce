"""Compile what usually follows a fit, on another core, while the fit waits for its own program."""

from collections.abc import Callable

from jaxtyping import PyTree

from .._inference.approximations import Exact, Method
from .._inference.costs import is_worth_optimising
from .._inference.execution import padded_arguments
from .._inference.padding import Sizes
from .._inference.posterior import Window
from .._inference.requests import Request
from .._inputs.checks import read_level
from .._jax import cache
from .._jax.executables import prefetch
from .._model.assembly import AssembledModel
from .._verbs.forecast import ahead
from .._verbs.smooth import smoothed
from .._verbs.standardising import checks


def prefetch_usual_verbs(padded: AssembledModel, sizes: Sizes) -> None:
    """Start on the general programs of `diagnose`, `smooth` and `forecast` with their defaults.

    Nothing is started unless the programs are kept for later processes, so that a wrong guess
    costs something only once.

    Args:
        padded: The shapes of a padded Gaussian model.
        sizes: Its sizes.
    """
    if cache.folder() is None:
        return
    method = Method(Exact())
    request = Request("observation", method)
    p = padded.y.shape[1]

    def start(passes: int, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        optimise = is_worth_optimising(passes, sizes.rows, p, sizes.width)
        prefetch(function, padded, *padded_arguments(arguments, sizes), optimise=optimise)

    start(2, checks, method, None)
    start(1, ahead, Window(0, 1), request, read_level(0.95), None, None)
    start(1, smoothed, method, None, True)
