"""Dense conditioning: all states and observations of a short series as one Gaussian.

Every quantity is an affine function of (1, delta, w), where delta holds the diffuse states and
w stacks the start's noise, every eta and every epsilon.
"""

import numpy as np
from scipy.linalg import block_diag

RANK = {"Z": 2, "T": 2, "R": 2, "Q": 2, "H": 2, "c": 1, "d": 1}


def random_system(seed, n=7, p=3, m=4, k=2, diffuse=(1, 1, 0, 0), varying="ZTRQHcd"):
    """The arguments of a `StateSpace`, and data with every pattern of gaps."""
    rng = np.random.default_rng(seed)

    def covariance(size):
        root = rng.normal(size=(n, size, size + 1))
        return root @ root.swapaxes(1, 2) / size

    timed = {
        "Z": rng.normal(size=(n, p, m)),
        "T": 0.5 * rng.normal(size=(n, m, m)),
        "R": rng.normal(size=(n, m, k)),
        "Q": covariance(k),
        "H": covariance(p),
        "c": rng.normal(size=(n, m)),
        "d": rng.normal(size=(n, p)),
    }
    system = {name: x if name in varying else x[0] for name, x in timed.items()}
    system |= {"a1": rng.normal(size=m), "P1": covariance(m)[0], "diffuse": np.array(diffuse, bool)}
    y = 2 * rng.normal(size=(n, p))
    y[rng.random((n, p)) < 0.25] = np.nan
    return system, y


class Dense:
    def __init__(self, system, y):
        (n, p), self.y = y.shape, y
        at = {
            name: np.broadcast_to(x, (n, *np.shape(x)[-RANK[name] :]))
            for name, x in system.items()
            if name in RANK
        }
        diffuse, (m, k) = system["diffuse"], at["R"].shape[1:]
        self.q = q = int(diffuse.sum())
        P1 = system["P1"] * np.outer(~diffuse, ~diffuse)
        # A proper variance on top of an infinite one changes nothing, and keeps S regular.
        self.cov = block_diag(0, np.eye(q), P1, *at["Q"], *at["H"])
        unit = np.eye(len(self.cov))
        self.eta = unit[1 + q + m : 1 + q + m + n * k].reshape(n, k, len(unit))
        self.epsilon = unit[1 + q + m + n * k :].reshape(n, p, -1)
        states = [np.outer(system["a1"], unit[0]) + unit[1 + q : 1 + q + m]]
        states[0][diffuse] += unit[1 : 1 + q]
        for t in range(n):
            moved = at["T"][t] @ states[t] + at["R"][t] @ self.eta[t]
            states.append(moved + np.outer(at["c"][t], unit[0]))
        self.state = np.array(states)
        self.signal = at["Z"] @ self.state[:-1] + at["d"][..., None] * unit[0]

    def _regression(self, upto):
        seen = ~np.isnan(self.y)
        seen[len(seen) if upto is None else upto :] = False
        rows = (self.signal + self.epsilon)[seen]
        S, X = rows @ self.cov @ rows.T, rows[:, 1 : 1 + self.q]
        return rows, S, X, self.y[seen] - rows[:, 0], X.T @ np.linalg.solve(S, X)

    def loglik(self):
        _, S, X, error, information = self._regression(None)
        error = error - X @ np.linalg.solve(information, X.T @ np.linalg.solve(S, error))
        determinants = np.linalg.slogdet(S)[1] + np.linalg.slogdet(information)[1]
        squares = error @ np.linalg.solve(S, error)
        return -((len(error) - self.q) * np.log(2 * np.pi) + determinants + squares) / 2

    def marginal(self):
        X = self.signal[..., 1 : 1 + self.q].reshape(-1, self.q)
        return self.loglik() + np.linalg.slogdet(X.T @ X)[1] / 2

    def joint(self, target, upto=None):
        """The mean and covariance of a flat target, given the data before time `upto`."""
        rows, S, X, error, information = self._regression(upto)
        gain = np.linalg.solve(S, rows @ self.cov @ target.T).T
        rest = target[:, 1 : 1 + self.q] - gain @ X
        gain = gain + rest @ np.linalg.solve(information, np.linalg.solve(S, X).T)
        left = target - gain @ rows
        return target[:, 0] + gain @ error, left @ self.cov @ left.T

    def each(self, targets):
        """The smoothed means and covariances at each time point."""
        return tuple(map(np.array, zip(*map(self.joint, targets), strict=True)))


def central(function, x, direction, step=1e-5):
    """A directional derivative by central differences of fourth order."""
    a, b, c, d = (function(x + j * step * direction) for j in (-2, -1, 1, 2))
    return (a - 8 * b + 8 * c - d) / (12 * step)
