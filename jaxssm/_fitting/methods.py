"""Make a verb a method of a fit."""

import inspect
from collections.abc import Callable
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

from .._inputs.kinds import Series
from .._inputs.series import Data
from .._model.models import AnyModel

Options = ParamSpec("Options")
Returned = TypeVar("Returned")


class Fitted(Protocol):
    """What has a model and the data that it was fitted to."""

    @property
    def model(self) -> AnyModel: ...

    @property
    def _data(self) -> Data: ...


def on_fit(
    verb: Callable[Concatenate[AnyModel, Series, Options], Returned],
) -> Callable[Concatenate[Fitted, Options], Returned]:
    """Return a method that calls the verb with the fit's model and data as its first arguments."""

    def method(self: Fitted, /, *arguments: Options.args, **options: Options.kwargs) -> Returned:
        return verb(self.model, cast(Series, self._data), *arguments, **options)

    # `help` and the manual show the verb's own arguments, with `self` for the model and the data.
    signature = inspect.signature(verb)
    model, _, *others = signature.parameters.values()
    self_parameter = model.replace(name="self", annotation=model.empty)
    vars(method)["__signature__"] = signature.replace(parameters=[self_parameter, *others])
    method.__name__ = method.__qualname__ = verb.__name__
    method.__doc__ = f"Call `jaxssm.{verb.__name__}` with the fit's model and data."
    return method
