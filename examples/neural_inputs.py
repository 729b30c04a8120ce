"""An equinox network inside a Poisson model, trained end to end by optax on mini-batches of series.

Each simulated shop has daily sales that depend on a drifting level of its own, and on the
temperature through a curve that all shops share. The network learns the curve. The likelihood
integrates out the levels, and their variance is learnt along with the weights.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

shops, days, level_std = 128, 60, 0.1


def true_effect(temperature):
    return 0.6 * np.sin(2 * temperature)


rng = np.random.default_rng(0)
temperature = rng.uniform(-2, 2, (shops, days))
level = rng.normal(2.5, 0.5, (shops, 1)) + rng.normal(0, level_std, (shops, days)).cumsum(axis=1)
sales = rng.poisson(np.exp(level + true_effect(temperature)))


def shop(effect):
    return ssm.StateSpace(Z=1, T=1, Q=ssm.Free(name="variance"), d=effect, family=ssm.Poisson())


class Demand(eqx.Module):
    network: eqx.nn.MLP
    level: ssm.Trainable

    def __call__(self, temperature):
        """The state space model of one shop."""
        return shop(jax.vmap(self.network)(temperature)).with_params(self.level.params)


def loss(demand, temperature, sales):
    logliks = jax.vmap(lambda x, y: ssm.loglik(demand(x), y))(temperature, sales)
    return -logliks.sum() / sales.size


steps, batch_size = 400, 8
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))


@eqx.filter_jit
def step(demand, state, temperature, sales):
    value, gradient = eqx.filter_value_and_grad(loss)(demand, temperature, sales)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(demand, updates), state, value


network = eqx.nn.MLP("scalar", 1, 16, depth=2, activation=jnp.tanh, key=jax.random.key(0))
demand = Demand(network, ssm.Trainable(shop(0), sales[0]))
state = optimizer.init(eqx.filter(demand, eqx.is_array))
for i in range(steps):
    batch = rng.choice(shops, batch_size, replace=False)
    demand, state, value = step(demand, state, temperature[batch], sales[batch])
    if i % 100 == 0:
        print(f"step {i:3d}: loss {value:.3f}")

# The diffuse level absorbs any constant, so the curve is compared after centring.
grid = np.linspace(-2, 2, 41)
error = np.ravel(jax.vmap(demand.network)(grid)) - true_effect(grid)
curve_error = np.abs(error - error.mean()).max()
learnt_std = np.sqrt(demand.level.params["variance"])
print(f"largest error in the curve {curve_error:.3f}, for a true curve from -0.6 to 0.6")
print(f"standard deviation of the level's steps {learnt_std:.3f}, true {level_std}")
