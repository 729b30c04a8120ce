"""The tasks in dynamax, on the matrices of our model with a proper prior."""

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params

from ..timing import jitted_arm

TASKS = "value", "gradient", "smooth"
DIFFUSE = False


def arm(case, task):
    def parameters(theta):
        s = case.proper(theta).state_space(case.y)
        return make_lgssm_params(jnp.zeros(len(s.T)), s.P1, s.T, s.R @ s.Q @ s.R.T, s.Z, s.H)

    def loglik(theta, y):
        return lgssm_filter(parameters(theta), y).marginal_loglik

    def value(theta, y):
        return {"loglik": loglik(theta, y)}

    def gradient(theta, y):
        return dict(zip(("loglik", "gradient"), jax.value_and_grad(loglik)(theta, y), strict=True))

    def smooth(theta, y):
        result = lgssm_smoother(parameters(theta), y)
        return {"mean": result.smoothed_means, "cov": result.smoothed_covariances}

    function = {"value": value, "gradient": gradient, "smooth": smooth}[task]
    return jitted_arm(function, case.theta, case.y.reshape(len(case.y), -1))
