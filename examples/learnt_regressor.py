"""A network that is trained on the forecast errors of models that are fitted inside its loss.

Each simulated building uses energy by a drifting level of its own, and by the temperature through
a curve that all share. The network turns the temperature into a regressor. For each building, the
loss fits a model with that regressor to the first weeks, and scores its forecast of the last.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

buildings, past, ahead = 64, 42, 7

rng = np.random.default_rng(0)
shape = buildings, past + ahead
temperature = rng.uniform(-2, 2, shape)
heating = np.maximum(0.5 - temperature, 0)
energy = rng.uniform(1, 2, (buildings, 1)) * heating + rng.normal(0, 0.1, shape).cumsum(axis=1)
energy += rng.normal(0, 0.2, shape)


def error(network, temperature, y):
    x = jax.vmap(network)(temperature)
    fit = ssm.fit(ssm.Model(ssm.Trend() + ssm.Regression({"x": x[:past]})), y[:past])
    found = ssm.forecast(fit.model, y[:past], ahead, future={"x": x[past:]})
    return jnp.mean((found.mean - y[past:]) ** 2)


steps, batch_size = 200, 8
# The gradient through a fit that did not converge is NaN, and such a step is skipped.
optimizer = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.03, steps)), 5)


@eqx.filter_jit
def step(network, state, temperature, energy):
    def loss(network):
        return jax.lax.map(lambda row: error(network, *row), (temperature, energy)).mean()

    value, gradient = eqx.filter_value_and_grad(loss)(network)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


network = eqx.nn.MLP("scalar", "scalar", 16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
state, losses = optimizer.init(eqx.filter(network, eqx.is_array)), []
for i in range(steps):
    batch = rng.choice(buildings, batch_size, replace=False)
    network, state, value = step(network, state, temperature[batch], energy[batch])
    losses.append(float(value))
    if i % 50 == 0:
        print(f"step {i:3d}: mean squared forecast error {value:.3f}")

# Each fit has its own level and coefficient, so only the shape of the curve matters.
learnt = jax.vmap(network)(temperature.ravel())
correlation = abs(np.corrcoef(learnt, heating.ravel())[0, 1])
print(f"correlation of the learnt curve with the true one {correlation:.3f}")
