"""A Kalman filter and smoother in 120 digits, in which 1e40 stands for an infinite variance."""

import mpmath
import numpy as np

_INFINITE = mpmath.mpf(10) ** 40


def _exact(x):
    return np.vectorize(mpmath.mpf, [object])(np.asarray(x, float))


@mpmath.workdps(120)
def precisely(model, y):
    """The log-likelihood, and the smoothed means and standard deviations of the states.

    The model is a `StateSpace` with all its matrices written out, as `state_space` gives it.
    """
    y, diffuse = np.reshape(y, (len(y), -1)), np.array(model.diffuse)

    def timed(name):
        x = _exact(getattr(model, name))
        return np.broadcast_to(x, (len(y), *x.shape[-2:]))

    Z, T, R, Q, H = map(timed, "ZTRQH")
    a, P = _exact(model.a1), _exact(model.P1) + _INFINITE * np.diag(diffuse.astype(int))
    loglik, steps = diffuse.sum() * mpmath.log(2 * mpmath.pi * _INFINITE) / 2, []
    for t, seen in enumerate(~np.isnan(y)):
        z, v, inverse = Z[t][seen], _exact(np.nan_to_num(y[t]))[seen], np.zeros((0, 0))
        v = v - z @ a
        if seen.any():
            F = mpmath.matrix((z @ P @ z.T + H[t][seen][:, seen]).tolist())
            inverse = np.array(mpmath.inverse(F).tolist())
            loglik -= (mpmath.log(mpmath.det(2 * mpmath.pi * F)) + v @ inverse @ v) / 2
        K = T[t] @ P @ z.T @ inverse
        L = T[t] - K @ z
        steps.append((a, P, z.T @ inverse @ v, z.T @ inverse @ z, L))
        a, P = T[t] @ a + K @ v, T[t] @ P @ L.T + R[t] @ Q[t] @ R[t].T
    r, N, means, variances = 0 * a, 0 * P, [], []
    for a, P, score, information, L in reversed(steps):
        r, N = score + L.T @ r, information + L.T @ N @ L
        means.append(a + P @ r)
        variances.append(np.diag(P - P @ N @ P))
    variances = np.array(variances[::-1], float)
    return float(loglik), np.array(means[::-1], float), np.sqrt(np.maximum(variances, 0))
