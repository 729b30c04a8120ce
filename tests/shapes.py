"""A type checker for jaxtyping's import hook that looks at shapes and dtypes alone.

Other annotations are left to mypy, so bad input still reaches the package's own messages.
"""

import functools
import inspect
import types
import typing

import jaxtyping


@functools.cache
def duck_typed(annotation):
    """The same shape for any array, since a NumPy array may stand in for a JAX one."""
    return annotation.dtype[typing.Any, annotation.dim_str]


def has_shape(annotation):
    return isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray)


def verify(name, value, annotation):
    origin, members = typing.get_origin(annotation), typing.get_args(annotation)
    options = members if origin in (typing.Union, types.UnionType) else (annotation,)
    if hasattr(value, "_fields") and type(value) in options:
        # The names of the axes hold within one named tuple.
        with jaxtyping.jaxtyped("context"):
            for field, own in type(value).__annotations__.items():
                verify(f"{name}.{field}", getattr(value, field), own)
    elif origin is tuple and ... not in members and isinstance(value, tuple):
        for i, (each, own) in enumerate(zip(value, members, strict=True)):
            verify(f"{name}[{i}]", each, own)
    elif (shaped := list(filter(has_shape, options))) and hasattr(value, "shape"):
        assert any(isinstance(value, duck_typed(each)) for each in shaped), (
            f"{name} is {value.dtype}{list(value.shape)}, not {annotation}"
        )


def check(function):
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*arguments, **options):
        for name, value in signature.bind(*arguments, **options).arguments.items():
            verify(name, value, signature.parameters[name].annotation)
        result = function(*arguments, **options)
        verify("the result", result, signature.return_annotation)
        return result

    return checked
