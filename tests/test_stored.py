"""Open the files that each release wrote, and check that new pickles name nothing private.

The files in `stored/` are never written again. `stored_objects.py` builds what they hold.
"""

import copy
import inspect
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import cloudpickle
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import stored_objects as fresh
from interface import package_classes
from numpy.testing import assert_allclose
from stored_objects import PARAMS, Y

import jaxssm as ssm
from jaxssm._unknowns.part import Part
from jaxssm.stored import _CLASSES, _RELEASED_PATHS, restore

FOLDER = Path(__file__).with_name("stored")


class Level(ssm.Component):
    """A user's component."""

    variance: float

    def block(self):
        return ssm.Block(Z=1, T=1, Q=1, variance=self.variance)


def unpickle(name):
    return pickle.loads((FOLDER / name).read_bytes())


def recorded_strings(content):
    """Return every string in a pickle, which includes the names of modules and classes."""
    return {value for _, value, _ in pickletools.genops(content) if isinstance(value, str)}


def recorded_modules(content):
    """Return the modules of jaxssm that a pickle names."""
    # Protocols before 4 record a module and a class as one string, with a space between them.
    return {text.split()[0] for text in recorded_strings(content) if text.startswith("jaxssm")}


def assert_same(actual, expected):
    """Assert that two objects print alike and have the same leaves."""
    assert repr(actual) == repr(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        if isinstance(a, ssm.Block):
            assert vars(a) == vars(b)
        else:
            assert_allclose(a, b)


def assert_same_trainable(actual, expected):
    assert list(actual.params) == list(expected.params)
    for name, value in expected.params.items():
        assert_allclose(actual.params[name], value, rtol=1e-12)
    assert_same(actual.model, expected.model)
    assert jax.tree.structure(actual.model) == jax.tree.structure(expected.model)


def assert_same_forecast(actual, expected):
    """Assert that two models from `with_callers_names` code new rows alike."""
    future = {"x": [0.1, 2.0]}
    forecasts = [ssm.forecast(model, Y[:, 0], 2, future=future) for model in (actual, expected)]
    assert np.isfinite(forecasts[0].mean).all()
    assert_allclose(forecasts[0].mean, forecasts[1].mean)


def assert_third_format(objects):
    """Assert that these are the objects of `third_format`, and that they work."""
    expected = fresh.third_format()
    assert list(objects) == list(expected)
    assert_same_trainable(objects["trainable"], expected.pop("trainable"))
    for name, value in expected.items():
        assert type(objects[name]) is type(value)
        assert_same(objects[name], value)
    assert objects["status"] is expected["status"]
    assert jax.tree.structure(objects["unknown"]) == jax.tree.structure(expected["unknown"])
    assert_same_forecast(objects["formula"], expected["formula"])


@pytest.mark.quick
def test_stored_models_open(unoptimised):
    model = fresh.unknown().with_params(PARAMS)
    params = json.loads((FOLDER / "params.json").read_text())
    assert_same(fresh.unknown().with_params(params), model)
    known = model, fresh.by_matrices()
    like = jax.tree.map(lambda x: 0 * x, known)
    assert_same(eqx.tree_deserialise_leaves(FOLDER / "models.eqx", like), known)
    pickled = unpickle("models.pickle")
    assert_same(pickled, (*known, fresh.unknown()))
    assert ssm.loglik(pickled[0], Y) == ssm.loglik(model, Y)


def test_a_first_release_model_has_the_structure_of_a_new_one():
    _, matrices, unknown = unpickle("models.pickle")
    assert jax.tree.structure(matrices) == jax.tree.structure(fresh.by_matrices())
    assert jax.tree.structure(unknown) == jax.tree.structure(fresh.unknown())


@pytest.mark.parametrize(
    ("name", "build"),
    [("parts.pickle", fresh.with_every_class), ("later.pickle", fresh.with_later_classes)],
)
def test_a_new_process_opens_a_pickle_without_importing_the_package(name, build):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0])"
    printed = subprocess.check_output([sys.executable, "-c", code, FOLDER / name], text=True)
    assert printed.strip() == repr(build()[0])


def test_a_stored_formula_keeps_its_dates_and_its_coding():
    y = pd.DataFrame(Y[2:, :2], pd.period_range("2001-03", periods=10, freq="M"))

    def forecast(parts):
        model = ssm.Model(parts, ssm.Gaussian(1))
        return ssm.forecast(model, y, 1, future={"x": 2, "day": "b"}).mean

    stored = unpickle("parts.pickle")
    expected = fresh.with_every_class()
    assert_same(stored, expected)
    assert_allclose(forecast(stored[0]), forecast(expected[0]))


def test_models_of_the_second_format_open(unoptimised):
    def loglik(model):
        return ssm.loglik(model.with_params({"g": 0.3}), Y[:, 0])

    stored = unpickle("models-2.pickle")
    later = fresh.with_later_fields()
    assert_same(stored, (fresh.unknown(), fresh.by_matrices(), *fresh.with_every_class(), later))
    assert loglik(stored[-1]) == loglik(later)


def test_later_classes_open():
    stored = unpickle("later.pickle")
    assert_same(stored, fresh.with_later_classes())
    assert jax.tree.structure(stored) == jax.tree.structure(fresh.with_later_classes())
    params = json.loads((FOLDER / "later.json").read_text())
    assert "Free" not in repr(stored[0].with_params(params))


def test_a_stored_formula_keeps_the_names_of_its_caller(unoptimised):
    stored = unpickle("scopes.pickle")
    assert_same(stored, fresh.rest_of_second_release())
    assert_same_forecast(stored[0], fresh.with_callers_names())


def test_stored_coordinates_keep_their_meaning(unoptimised):
    like = ssm.Trainable(fresh.unknown(), Y)
    trainable = eqx.tree_deserialise_leaves(FOLDER / "trainable.eqx", like)
    expected = json.loads((FOLDER / "trainable.json").read_text())
    assert list(trainable.params) == list(expected)
    for name, value in expected.items():
        assert_allclose(trainable.params[name], value, rtol=1e-12)


def test_a_pickled_trainable_opens(unoptimised):
    def moved(trainable):
        return jax.tree.map(lambda x: x + 0.25, trainable)

    stored = unpickle("trainable.pickle")
    assert_same_trainable(stored, fresh.trainable())
    assert_same_trainable(moved(stored), moved(fresh.trainable()))


def test_models_of_the_third_format_open(unoptimised):
    assert recorded_modules((FOLDER / "models-3.pickle").read_bytes()) == {"jaxssm.stored"}
    assert_third_format(unpickle("models-3.pickle"))


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
@pytest.mark.parametrize("library", [pickle, cloudpickle], ids=["pickle", "cloudpickle"])
def test_a_new_pickle_names_no_private_module(library, protocol, unoptimised):
    content = library.dumps(fresh.third_format(), protocol)
    assert recorded_modules(content) == {"jaxssm.stored"}
    assert_third_format(pickle.loads(content))


def test_a_deep_copy_equals_the_original(unoptimised):
    assert_third_format(copy.deepcopy(fresh.third_format()))


def test_a_users_subclass_is_pickled_under_its_own_name():
    model = ssm.Model(Level(2 * ssm.Free()) + ssm.Seasonal(3))
    content = pickle.dumps(model)
    assert recorded_modules(content) == {"jaxssm.stored"}
    for restored in (pickle.loads(content), copy.deepcopy(model)):
        assert type(restored.components[0]) is Level
        assert_same(restored, model)


def test_cloudpickle_takes_a_subclass_that_cannot_be_imported():
    class Local(Level):
        pass

    model = ssm.Model(Local(ssm.Free()))
    assert_same(pickle.loads(cloudpickle.dumps(model)), model)


def test_a_class_from_a_later_version_is_explained():
    with pytest.raises(ValueError, match="Upgrade jaxssm"):
        restore("Wavelet")


def test_every_part_has_a_stable_name():
    parts = {cls for cls in package_classes() if issubclass(cls, Part)} - {Part}
    assert ssm.Trend in parts
    assert parts - set(_CLASSES.values()) == set()


def test_a_stored_class_keeps_its_source():
    assert inspect.getsource(ssm.Trend).count("class Trend(") == 1


def test_every_released_path_leads_to_its_classes():
    for path, names in _RELEASED_PATHS.items():
        for name in names:
            assert getattr(sys.modules[path], name) is _CLASSES[name]


def test_the_stored_files_name_only_listed_paths():
    for file in FOLDER.glob("*.pickle"):
        assert recorded_modules(file.read_bytes()) <= {*_RELEASED_PATHS, "jaxssm.stored"}


def test_no_stand_in_hides_a_real_module():
    root = Path(ssm.__file__).parents[1]
    packages = {path.rpartition(".")[0] for path in _RELEASED_PATHS}
    for path in packages | _RELEASED_PATHS.keys():
        place = root.joinpath(*path.split("."))
        has_source = place.with_suffix(".py").exists() or (place / "__init__.py").exists()
        is_stand_in = sys.modules[path].__spec__ is None
        assert has_source != is_stand_in, path
