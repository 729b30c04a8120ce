"""The tasks, as jaxssm does them."""

import jax

import jaxssm as ssm

from .timing import jitted_arm, python_arm

DRAWS = 1000


def arm(case, task, proper=False):
    build = case.proper if proper else case.build
    key = jax.random.key(0)
    sampling = {"draws": DRAWS, "key": key} if task.startswith("sampled") else {}

    def loglik(theta, y):
        return ssm.loglik(build(theta), y, **sampling)

    def value(theta, y):
        return {"loglik": loglik(theta, y)}

    def gradient(theta, y):
        return dict(zip(("loglik", "gradient"), jax.value_and_grad(loglik)(theta, y), strict=True))

    def smooth(theta, y):
        state = ssm.smooth(build(theta), y).state
        return {"mean": state.mean, "cov": state.cov}

    def fit():
        result = ssm.fit(case.unknown, case.y)
        return {"loglik": float(result.loglik), "converged": result.converged}

    if task == "fit":
        return python_arm(fit, compiles=True)._replace(specialises=True)
    functions = {"value": value, "gradient": gradient, "smooth": smooth}
    return jitted_arm(functions[task.removeprefix("sampled-")], case.theta, case.y)
