"""Stochastic volatility: a family of one's own, whose signal is the log-variance of a return."""

import jax
import jax.numpy as jnp

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)


class Volatility(ssm.Family):
    def log_density(self, y, signal):
        return -(jnp.log(2 * jnp.pi) + signal + y**2 * jnp.exp(-signal)) / 2

    def rate(self, signal):
        return jnp.exp(signal / 2)

    def sample(self, key, signal):
        return self.rate(signal) * jax.random.normal(key, signal.shape, signal.dtype)


model = ssm.StateSpace(
    Z=1,
    T=ssm.Free(0.9),
    Q=ssm.Free(0.1),
    d=ssm.Free(),
    P1="stationary",
    family=Volatility(),
    approximation="ep",
)
truth = ssm.simulate(
    model.with_params({"T": 0.95, "Q": 0.1, "d": -1.0}), 1000, key=jax.random.key(0)
)
fit = ssm.fit(model, truth.observation[0])
print(fit)

# Each day's volatility from the returns before it, in one forward pass.
volatility = fit.predict(filtered=True, target="rate")
actual = jnp.exp(truth.signal[0] / 2)
covered = jnp.mean((volatility.lower < actual) & (actual < volatility.upper))
print(f"The 95% intervals hold the true volatility on {covered:.1%} of the days.")
