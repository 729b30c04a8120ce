"""The parameterization of a model that is written with `Free` and `FreeCovariance`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from .._base.flattening import shapes_of
from .._jax.control import in_any_mode
from .._jax.trees import Tensor, replace, stop_gradient
from .._unknowns.free import StoredValue
from .._unknowns.roles import DataScale
from .assembly import common_precision
from .forms import Form
from .leaves import leaves, substitute
from .lengths import in_time_class
from .parameterization import ParameterInfo, Parameterization, count_observations, with_ones
from .parameters.concerns import find_concerns, find_links
from .parameters.data_scale import measure_data
from .parameters.factoring import with_positive_loadings
from .parameters.intercepts import InterceptOffset, find_intercepts
from .parameters.maps import Boundary, Map
from .parameters.powers import PowerReference, following_powers, measure_powers, series_by_power
from .parameters.space import SearchSpace
from .parameters.starts import (
    Guesses,
    default_searches,
    map_and_start,
    natural_bounds,
    start_variants,
)
from .parameters.table import ParameterTable, find_parameters


class Scales(NamedTuple):
    """What the coordinates take from the data.

    Attributes:
        guesses: The default start and the typical size of each parameter.
        powers: Lets variances follow an estimated Box-Cox power, if there is one.
        levels: For each intercept that follows its slopes, the typical level of the states.
    """

    guesses: Guesses
    powers: PowerReference | None = None
    levels: tuple[Array, ...] = ()


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FromUnknowns(Parameterization):
    """Each unknown has the map that its place in the model calls for.

    Attributes:
        template: The bound model, with its unknowns.
        init: For each parameter, the start that the fit was given, or None.
    """

    template: Form
    init: list[Tensor | None]

    has_fixed_inputs = True

    def _table(self) -> ParameterTable:
        return find_parameters(self.template, self.width)

    def parameters(self) -> list[ParameterInfo]:
        table = self._table()
        a1_leaves = {x.position for x in leaves(self.template, self.width) if x.field == "a1"}
        in_a1 = {i for x in table.placements if x.position in a1_leaves for i in x.parameters}
        powers = series_by_power(self.template, table, self.width)
        return [
            ParameterInfo(
                name,
                parameter.kind,
                parameter.shape,
                *natural_bounds(parameter),
                sets_first_state=i in in_a1,
                power_of=tuple(powers.get(i, ())),
            )
            for i, (name, parameter) in enumerate(zip(self.names, table.parameters, strict=True))
        ]

    def count_numbers(self) -> int:
        return _structure_of(self).numbers

    def default_searches(self) -> int:
        if any(start is not None for start in self.init):
            return 1
        return _structure_of(self).searches

    def precision(self, y: Tensor) -> np.dtype:
        return common_precision(self.template, y)

    def calibrate(self, y: Float[Array, "n p"]) -> tuple[Scales, SearchSpace]:
        # An infinite value would spoil the starts, and the model would be blamed for it.
        y = stop_gradient(jnp.where(jnp.isinf(y), jnp.nan, y))
        init = stop_gradient(self.init)
        model = stop_gradient(self._with_inputs(self.template, len(y)))
        table = find_parameters(model, self.width)
        powers = measure_powers(model, table, y, init)
        # The data are measured after their transform, with each unknown power at its start.
        starts = {} if powers is None else powers.starts
        with_powers = table.assign(model, [starts.get(i) for i in range(len(init))])
        scale = measure_data(with_powers, y)

        scales = self.scales
        if scales is None:
            guesses = [parameter.guess(scale) for parameter in table.parameters]
            intercepts = self._intercepts(model, table)
            levels = tuple(intercept.typical_level(scale) for intercept in intercepts)
            scales = Scales(guesses=guesses, powers=powers, levels=levels)
        return scales, replace(self, scales=scales)._space(table, scale, y)

    def _space(
        self, table: ParameterTable, scale: DataScale, y: Float[Array, "n p"]
    ) -> SearchSpace:
        """Describe the coordinates to the search: their starts, kinds and typical steps."""
        maps = self._maps(table)
        counts = [map_.size for map_ in maps]

        def by_coordinate(flags: Sequence[bool]) -> np.ndarray:
            return np.repeat(np.array(flags, bool), counts)

        pairs = zip(self.init, table.parameters, strict=True)
        guessed = [given is None and parameter.unknown.start is None for given, parameter in pairs]
        is_variance = [x.kind in ("variance", "covariance") for x in table.parameters]
        rates = [jnp.broadcast_to(jnp.ravel(x.rate).astype(y.dtype), (x.size,)) for x in maps]
        return SearchSpace(
            candidates=self._candidates(table, scale, guessed),
            kinds=np.concatenate([np.zeros(0, int), *(map_.kinds for map_ in maps)]),
            rates=_concatenated(rates, y.dtype),
            variances=by_coordinate(is_variance),
            frozen=by_coordinate(self.pooled),
            guessed=by_coordinate(guessed),
            observations=count_observations(y),
            sharing_count=np.repeat(np.minimum(np.array(counts, int), self.width), counts),
            concerns=find_concerns(self.template, table, maps, self.width),
            links=find_links(maps),
        )

    def _candidates(
        self, table: ParameterTable, scale: DataScale, guessed: Sequence[bool]
    ) -> Float[Array, "count size"]:
        """Return the coordinates of the default start, and of the variants that the parts offer."""
        maps = self._maps(table)
        variants = start_variants(table.parameters, guessed)
        has_variants = variants.max(axis=0) > 0

        def coordinates(values: Sequence[Tensor]) -> Array:
            parts = [map_.coordinates(value) for map_, value in zip(maps, values, strict=True)]
            return _concatenated(parts, scale.spread.dtype)

        def candidate(variant: Int[Tensor, " parameters"]) -> Array:
            values: list[Tensor] = []
            for i, parameter in enumerate(table.parameters):
                start, unit = self.scales.guesses[i]
                if has_variants[i]:
                    start, _ = parameter.guess(scale._replace(variant=variant[i]))
                value = self.init[i]
                if value is None:
                    _, value = map_and_start(parameter, (start, unit))
                values.append(value)
            if self.scales.levels:
                # A start that the user gave is that of the intercept itself.
                offsets = self._offsets(table, _mapped(maps, coordinates(values)))
                for i, offset in offsets.items():
                    if not guessed[i]:
                        values[i] = values[i] - offset
            return coordinates(values)

        if len(variants) == 1:
            return candidate(variants[0])[None]
        return jax.vmap(candidate)(variants)

    def _maps(self, table: ParameterTable) -> list[Map]:
        """Return the map of each parameter in the template's table."""
        pairs = zip(table.parameters, self.scales.guesses, strict=True)
        return [map_and_start(parameter, guess)[0] for parameter, guess in pairs]

    def _intercepts(self, model: Form, table: ParameterTable) -> list[InterceptOffset]:
        """Find the intercepts that follow their slopes. They have no bounds and no ties."""
        eligible = [
            parameter.kind == "real"
            and parameter.free.lower is None
            and parameter.free.upper is None
            and not (is_pooled or parameter.is_tied)
            for parameter, is_pooled in zip(table.parameters, self.pooled, strict=True)
        ]
        return find_intercepts(model, table, self.width, eligible)

    def _offsets(self, table: ParameterTable, values: Sequence[Array]) -> dict[int, Array]:
        """Return what the slopes add to the intercepts, by the position of each parameter."""
        filled = table.assign(self.template, values)
        intercepts = self._intercepts(self.template, table)
        by_position = {}
        for intercept, level in zip(intercepts, self.scales.levels, strict=True):
            offsets = intercept.offsets(filled, self.width, level)
            for i, offset in zip(intercept.parameters, offsets, strict=True):
                by_position[i] = offset.reshape(values[i].shape).astype(values[i].dtype)
        return by_position

    def pooled_scales(self, scales: Scales) -> Scales:
        def typical(x: np.ndarray) -> np.ndarray:
            return np.broadcast_to(np.nanmedian(x, axis=0), x.shape)

        pairs = zip(scales.guesses, self.pooled, strict=True)
        guesses = [jax.tree.map(typical, guess) if pooled else guess for guess, pooled in pairs]
        return scales._replace(guesses=guesses)

    def starts_show_scales(self) -> bool:
        return True

    def may_move_diffuse_states(self) -> bool:
        return not all(parameter.inert for parameter in self._table().parameters)

    def to_values(self, x: Float[Array, " size"]) -> list[Array]:
        table = self._table()
        values = _mapped(self._maps(table), x)
        if self.scales.levels:
            for i, offset in self._offsets(table, values).items():
                values[i] += offset
        if self.scales.powers is not None:
            values = following_powers(values, self.template, table, self.scales.powers, self.pooled)
        return with_positive_loadings(values, self.template, table, self.width)

    def boundary(self, x: Float[Array, " size"], values: Sequence[Array]) -> Boundary:
        maps = self._maps(self._table())
        triples = zip(maps, _split(maps, x), values, strict=True)
        parts = [map_.boundary(coordinates, value) for map_, coordinates, value in triples]
        return Boundary(
            fixed=_concatenated([part.fixed for part in parts], bool),
            flagged=_concatenated([part.flagged for part in parts], bool),
        )

    def to_params(self, values: Sequence[PyTree]) -> dict[str, PyTree]:
        return dict(zip(self.names, values, strict=True))

    def to_model(self, values: Sequence[Array], n: int) -> Form:
        return self._with_inputs(self._table().assign(self.template, values), n)

    def example(self, n: int) -> Form:
        return self._with_inputs(substitute(self.template, _structure_of(self).fillings), n)

    def fillings(self, values: Sequence[Array]) -> dict[int, StoredValue]:
        return self._table().fillings(values)

    def fitted_model(self, given: Form, fillings: dict[int, StoredValue]) -> Form:
        return substitute(given, fillings)

    def in_time_class(self, y: Tensor) -> tuple[Self, Tensor]:
        template, longer = in_time_class(self.template, y)
        return replace(self, template=template), longer


def _split(maps: Sequence[Map], x: Float[Array, " size"]) -> list[Array]:
    """Cut the coordinates into those of each map."""
    ends = np.cumsum([map_.size for map_ in maps], dtype=int)
    return [x[end - map_.size : end] for map_, end in zip(maps, ends, strict=True)]


def _mapped(maps: Sequence[Map], x: Float[Array, " size"]) -> list[Array]:
    """Return the value that each map gives to its own coordinates."""
    pairs = zip(maps, _split(maps, x), strict=True)
    return [map_.value(coordinates) for map_, coordinates in pairs]


def _concatenated(vectors: Sequence[Array], dtype: DTypeLike) -> Array:
    """Concatenate vectors, of which a model without unknowns has none."""
    return jnp.concatenate([jnp.zeros(0, dtype), *vectors])


class _Structure(NamedTuple):
    """What every fit asks about a template, and what follows from its shapes alone.

    Attributes:
        fillings: Ones in the shape of what replaces each unknown.
        numbers: How many entries the parameters have.
        searches: The default number of searches.
    """

    fillings: dict[int, StoredValue]
    numbers: int
    searches: int


def _structure_of(unknowns: FromUnknowns) -> _Structure:
    """Return the structure of a template, which is traced once for each set of shapes."""
    arrays, tree = jax.tree.flatten(unknowns.template)
    return _trace_structure(tree, shapes_of(arrays), unknowns.width)


@functools.lru_cache(maxsize=256)
def _trace_structure(
    tree: jax.tree_util.PyTreeDef, shapes: tuple[object, ...], p: int
) -> _Structure:
    @in_any_mode
    def trace(template: Form) -> _Structure:
        table = find_parameters(template, p)
        ones = [np.ones(parameter.shape, np.float32) for parameter in table.parameters]
        return _Structure(
            fillings=table.fillings(ones),
            numbers=sum(x.size for x in ones),
            searches=default_searches(table.parameters),
        )

    return with_ones(eqx.filter_eval_shape(trace, jax.tree.unflatten(tree, shapes)))
