"""A cubic smoothing spline at uneven times, fitted through a function that builds the model.

The curve is an integrated Brownian motion, so its state is its height and its slope. The data are
the accelerations of a head in a simulated motorcycle crash.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

data = ssm.datasets.mcycle()
times, acceleration = data["times"], data["accel"]

# One matrix for each step to the next time. Tied times have a gap of 0.
gaps = np.diff(times, append=times[-1])
T = np.array([[[1, gap], [0, 1]] for gap in gaps])
Q = np.array([[[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]] for gap in gaps])


def build(params):
    roughness, noise = jnp.exp(params["log_roughness"]), jnp.exp(params["log_noise"])
    return ssm.StateSpace(Z=[1, 0], T=T, Q=roughness * Q, H=noise)


fit = ssm.fit(build, acceleration, init={"log_roughness": 0.0, "log_noise": 0.0})
smoothing = np.exp(fit.params["log_noise"] - fit.params["log_roughness"])
print(f"log-likelihood {fit.loglik:.4f}")
print(f"smoothing parameter {smoothing:.3f}")

curve = ssm.smooth(fit.model, acceleration).signal.to_frame().set_index(times)
print(curve.iloc[::12].rename_axis("time").round(1))
