"""The likelihood of many samples, checked rows and several novel classes, in plain NumPy.

It goes by the paper's λ, which the package's solvers never use. `sample` is a `samples.Many`.
"""

import numpy as np
import reference
from scipy import optimize, special


def ratios(gamma, x):
    return np.exp(np.pad(reference.extended(x) @ np.transpose(gamma), ((0, 0), (1, 0))))


def terms(gamma, pi, sample):
    """L_ik π_k(i) exp(γ_k·φ_e) for the unlabelled rows."""
    allowed = (sample.checked[:, None] < 0) | (sample.checked[:, None] == np.arange(pi.shape[-1]))
    return allowed * np.atleast_2d(pi)[sample.index] * ratios(gamma, sample.u)


def log_el(gamma, pi, sample):
    gamma, pi = np.asarray(gamma), np.asarray(pi)
    labelled = ratios(gamma, sample.x)[np.arange(len(sample.y)), sample.y]
    p = reference.weights(gamma, sample)
    return sum(np.log(a).sum() for a in (labelled, terms(gamma, pi, sample).sum(1), len(p) * p))


def e_step(gamma, pi, sample):
    """The responsibilities, and their sum in each sample."""
    w = terms(np.asarray(gamma), np.asarray(pi), sample)
    w /= w.sum(1, keepdims=True)
    return w, np.eye(sample.index.max() + 1)[sample.index].T @ w


def objective(gamma, pi, sample, ridge=0.01):
    """The penalised ℓ, and its gradients in γ and in log π."""
    (w, counts), (cost, slope) = e_step(gamma, pi, sample), reference.penalty(gamma, sample, ridge)
    x, lam = reference.pooled(sample), reference.multiplier(gamma, sample)
    own, each = np.vstack([np.eye(w.shape[1])[sample.y], w]), ratios(gamma, x)[:, 1:]
    by_gamma = (own[:, 1:] - lam * each / (1 + (each - 1) @ lam)[:, None]).T @ reference.extended(x)
    return log_el(gamma, pi, sample) - cost, by_gamma - slope, counts.reshape(pi.shape)


def maximum(sample, gamma, pi, weights=None, value=None):
    """The objective's maximum, γ and π, by SLSQP; with Σ weights · π = value if those are given."""
    gamma, pi, scale = np.asarray(gamma), np.asarray(pi), len(sample.u)

    def unpack(z):
        shares = z[gamma.size :].reshape(pi.shape)
        return z[: gamma.size].reshape(gamma.shape), shares / shares.sum(-1, keepdims=True)

    def loss(z):
        top, by_gamma, counts = objective(*unpack(z), sample)
        by_share = counts / unpack(z)[1] - counts.sum(-1, keepdims=True)
        return -top / scale, -np.append(by_gamma, by_share) / scale

    rows = np.kron(np.eye(pi.size // pi.shape[-1]), np.ones(pi.shape[-1]))
    values = np.ones(len(rows))
    if weights is not None:
        rows, values = np.vstack([rows, np.ravel(weights)]), np.append(values, value)
    found = optimize.minimize(
        loss,
        np.append(gamma, pi),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * gamma.size + [(1e-12, 1)] * pi.size,
        constraints=optimize.LinearConstraint(
            np.pad(rows, ((0, 0), (gamma.size, 0))), values, values
        ),
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return -found.fun * scale, *unpack(found.x)


def regression(sample, gamma, covariates, eta):
    """The maximum, η and its covariance, where π = softmax(0, covariates @ η)."""
    gamma = np.asarray(gamma)

    def value_and_gradient(z):
        logits = covariates @ z[gamma.size :].reshape(eta.shape)
        pi = special.softmax(np.pad(logits, ((0, 0), (1, 0))), 1)
        top, by_gamma, counts = objective(z[: gamma.size].reshape(gamma.shape), pi, sample)
        residuals = counts - counts.sum(1, keepdims=True) * pi
        return top, np.append(by_gamma, covariates.T @ residuals[:, 1:])

    with np.errstate(all="ignore"):
        z = optimize.root(lambda z: value_and_gradient(z)[1], np.append(gamma, eta), tol=1e-13).x
    steps = 1e-5 * np.eye(len(z))
    hessian = [(value_and_gradient(z + h)[1] - value_and_gradient(z - h)[1]) / 2e-5 for h in steps]
    covariance = -np.linalg.inv(hessian)[gamma.size :, gamma.size :]
    return value_and_gradient(z)[0], z[gamma.size :].reshape(eta.shape), covariance
