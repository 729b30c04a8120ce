"""A type checker for jaxtyping's import hook that looks at shapes and dtypes alone.

Other annotations are left to mypy, so bad input still reaches the package's own messages.
"""

import functools
import inspect
import types
import typing

import jaxtyping
from jaxtyping import jaxtyped

# The axes of a named tuple are its own, so each combination of types needs checking only once.
passed = set()


@functools.cache
def members(annotation):
    """The shapes and the named tuples that an annotation allows."""
    union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    classes = [
        x for x in (typing.get_args(annotation) if union else [annotation]) if inspect.isclass(x)
    ]
    shaped = [x for x in classes if issubclass(x, jaxtyping.AbstractArray)]
    # A NumPy array may stand in for a JAX one.
    return [x.dtype[typing.Any, x.dim_str] for x in shaped], [
        x for x in classes if hasattr(x, "_fields")
    ]


def outline(value):
    if isinstance(value, tuple):
        return type(value), *map(outline, value)
    return (value.shape, value.dtype) if hasattr(value, "dtype") else None


def verify(name, value, annotation):
    shapes, tuples = members(annotation)
    if type(value) in tuples:
        if (seen := outline(value)) not in passed:
            with jaxtyped("context"):
                for field, own in type(value).__annotations__.items():
                    verify(f"{name}.{field}", getattr(value, field), own)
            passed.add(seen)
    elif shapes and hasattr(value, "shape"):
        assert any(isinstance(value, each) for each in shapes), (
            f"{name} is {value.dtype}{list(value.shape)}, not {annotation}"
        )
    elif type(value) is tuple and typing.get_origin(annotation) is tuple:
        for i, (each, own) in enumerate(zip(value, typing.get_args(annotation), strict=False)):
            verify(f"{name}[{i}]", each, own)


def check(function):
    signature = inspect.signature(function)
    annotations = {name: each.annotation for name, each in signature.parameters.items()}

    @functools.wraps(function)
    def checked(*arguments, **options):
        for name, value in signature.bind(*arguments, **options).arguments.items():
            verify(name, value, annotations[name])
        result = function(*arguments, **options)
        verify("the result", result, signature.return_annotation)
        return result

    return checked


def has_shapes(annotation):
    if isinstance(annotation, typing.ParamSpecArgs | typing.ParamSpecKwargs):
        return False
    inner = typing.get_args(annotation) if typing.get_origin(annotation) is tuple else ()
    return isinstance(annotation, str) or any(members(annotation)) or any(map(has_shapes, inner))


def where_needed(typechecker):
    """`jaxtyped`, for the import hook. Wrapping what has no shapes would only cost time."""

    def decorate(target):
        if inspect.isfunction(target) and not any(map(has_shapes, target.__annotations__.values())):
            return target
        return jaxtyped(target, typechecker=typechecker)

    return decorate
