"""A dynamic factor model with free loadings: five simulated series driven by one AR(1) factor."""

import jax
import numpy as np

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

n, persistence = 500, 0.8
loadings = np.array([1.0, 0.8, 0.5, -0.6, 1.2])
variances = np.array([0.5, 0.3, 0.4, 0.6, 0.8])

rng = np.random.default_rng(0)
factor = np.zeros(n)
for t in range(1, n):
    factor[t] = persistence * factor[t - 1] + rng.normal()
y = np.outer(factor, loadings) + rng.normal(0, np.sqrt(variances), (n, 5))
y[rng.random(y.shape) < 0.1] = np.nan

# Q = 1 fixes the factor's scale, and a positive first loading fixes its sign.
Z = [[ssm.Free(lower=0)], [ssm.Free()], [ssm.Free()], [ssm.Free()], [ssm.Free()]]
model = ssm.StateSpace(Z=Z, T=ssm.Free(lower=-1, upper=1), Q=1, H=ssm.Free(), P1="stationary")
fit = ssm.fit(model, y)
print(f"persistence {fit.model.T.item():.2f}, true {persistence}")
print(f"loadings {np.ravel(fit.model.Z).round(2)}, true {loadings}")
print(f"variances {np.round(fit.params['H'], 2)}, true {variances}")

estimate = ssm.smooth(fit.model, y).state.mean[:, 0]
correlation = np.corrcoef(estimate, factor)[0, 1]
print(f"correlation of the smoothed factor with the true one {correlation:.3f}")
