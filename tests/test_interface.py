"""Check that programs written for any release still find the names and arguments that they use."""

import json
from pathlib import Path

import pytest
from interface import describe

pytestmark = pytest.mark.quick

RELEASES = sorted(Path(__file__).with_name("stored").glob("interface-*.json"))


def accepts_old_calls(old, new):
    """Return whether the new arguments are the old ones, with nothing but optional additions."""
    positional = [argument for argument in old if argument.startswith("POSITIONAL")]
    added = set(new) - set(old)
    return (
        set(old) <= set(new)
        and new[: len(positional)] == positional
        and all("=" in argument or argument.startswith("VAR_") for argument in added)
    )


def is_kept(old, new):
    """Return whether a name still offers what it did. `new` is None if the name is gone."""
    if isinstance(old, list) and isinstance(new, list):
        return accepts_old_calls(old, new)
    return old == new


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_public_interface_only_grows(release):
    current = describe()
    broken = {
        name: {"released": entry, "current": current.get(name)}
        for name, entry in json.loads(release.read_text()).items()
        if not is_kept(entry, current.get(name))
    }
    assert broken == {}


def test_only_an_optional_argument_may_be_added():
    y = "POSITIONAL_OR_KEYWORD y"
    level = "KEYWORD_ONLY level=0.95"
    assert is_kept([y, level], [y, "POSITIONAL_OR_KEYWORD steps=1", "KEYWORD_ONLY key=None", level])
    assert not is_kept([y, level], None)
    assert not is_kept([y, level], [y])
    assert not is_kept([y, level], [y, "KEYWORD_ONLY level=0.9"])
    assert not is_kept([y, level], [y, "KEYWORD_ONLY key", level])
    assert not is_kept([y, level], ["POSITIONAL_OR_KEYWORD steps=1", y, level])
