"""Describe the public interface as plain data, which `stored/` keeps for each release.

To record a release, run `python tests/interface.py > tests/stored/interface-N.json`.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil

import jaxssm as ssm

# Only verbs create these, so their members are public and their constructors are not.
RESULTS = (
    "ApproximateResult",
    "Backtest",
    "Diagnostics",
    "Draw",
    "Draws",
    "Event",
    "FilterResult",
    "Fit",
    "Fits",
    "ImpulseResponses",
    "Moments",
    "Prediction",
    "SmoothResult",
    "Test",
    "VarianceDecomposition",
)

# The special methods through which users reach an object: `a + b`, `len(a)`, `a[i]` and so on.
ARITHMETIC = {f"__{name}__" for name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv")}
OPERATORS = ARITHMETIC | {"__neg__", "__len__", "__iter__", "__getitem__"}


def is_ours(value):
    return value.__module__.partition(".")[0] == "jaxssm"


def package_classes():
    """Return every class that the package defines at the top of a module."""
    classes = set()
    for info in pkgutil.walk_packages(ssm.__path__, "jaxssm."):
        module = importlib.import_module(info.name)
        classes |= {cls for _, cls in inspect.getmembers(module, inspect.isclass) if is_ours(cls)}
    return classes


def arguments(function):
    """Return a function's public arguments in order, each as "KIND name" or "KIND name=default"."""
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name == "self" or name.startswith("_"):
            continue
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        described.append(f"{parameter.kind.name} {name}{default}")
    return described


def describe_class(name, cls):
    """Return the entries for a class's public attributes, methods and operators."""
    members = {member for base in cls.__mro__ if is_ours(base) for member in vars(base)}
    fields = set()
    if dataclasses.is_dataclass(cls):
        fields = {field.name for field in dataclasses.fields(cls)}
    entries = {}
    for member in sorted(members | fields):
        if member in OPERATORS:
            entries[f"{name}.{member}"] = "operator"
        elif member.startswith("_"):
            continue
        elif member not in fields and callable(getattr(cls, member, None)):
            entries[f"{name}.{member}"] = arguments(getattr(cls, member))
        else:
            entries[f"{name}.{member}"] = "attribute"
    if issubclass(cls, tuple):
        entries[f"{name}._fields"] = " ".join(cls._fields)
    return entries


def describe_export(name, value):
    """Return the entries for one name in an `__all__`."""
    if inspect.ismodule(value):
        return {f"{name}.{member}": arguments(getattr(value, member)) for member in value.__all__}
    if not inspect.isclass(value):
        return {name: arguments(value)}
    if issubclass(value, BaseException):
        bases = [base.__name__ for base in value.__mro__ if not is_ours(base)]
        return {f"{name} is a {base}": "base" for base in bases}
    entries = describe_class(name, value)
    if issubclass(value, enum.Enum):
        return entries | {f"{name}.{member.name}": member.value for member in value}
    if name in RESULTS:
        return {name: "class"} | entries
    return {name: arguments(value)} | entries


def describe():
    """Return an entry for each public name: a list of arguments, or a value that must stay."""
    entries = {}
    for name in ssm.__all__:
        entries |= describe_export(name, getattr(ssm, name))
    for cls in package_classes():
        if cls.__name__ in RESULTS:
            entries |= describe_class(cls.__name__, cls)
    return dict(sorted(entries.items()))


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
