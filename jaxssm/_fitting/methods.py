"""Make a verb a method of a fit."""

import inspect
from collections.abc import Callable
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

from .._inputs.kinds import Series
from .._inputs.series import Data
from .._model.models import AnyModel

Options = ParamSpec("Options")
Found = TypeVar("Found")


class Fitted(Protocol):
    """A model with its data."""

    @property
    def model(self) -> AnyModel: ...

    @property
    def _data(self) -> Data: ...


def on_fit(
    verb: Callable[Concatenate[AnyModel, Series, Options], Found],
) -> Callable[Concatenate[Fitted, Options], Found]:
    """The verb, with the fit's model and data for its first two arguments."""

    def method(self: Fitted, /, *arguments: Options.args, **options: Options.kwargs) -> Found:
        return verb(self.model, cast(Series, self._data), *arguments, **options)

    signature = inspect.signature(verb)
    model, _, *rest = signature.parameters.values()
    first = model.replace(name="self", annotation=model.empty)
    vars(method)["__signature__"] = signature.replace(parameters=[first, *rest])
    method.__name__ = method.__qualname__ = verb.__name__
    method.__doc__ = f"`jaxssm.{verb.__name__}`, with the fit's model and data."
    return method
