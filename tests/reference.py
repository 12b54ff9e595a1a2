"""The paper's formulas in plain NumPy and SciPy. Nothing here uses the package."""

import numpy as np
from scipy import optimize, special, stats


def extended(x):
    return np.column_stack([np.ones(len(x)), x])


def pooled(sample):
    return np.concatenate([sample.x, sample.u])


def multiplier(gamma, sample):
    """λ, by Newton's method with step halving on −Σ log(1 + λ·Q_i)."""
    q = np.exp(extended(pooled(sample)) @ gamma.T) - 1
    lam = np.full(len(gamma), 1 / (len(gamma) + 1))
    for _ in range(200):
        ratio = q / (1 + q @ lam)[:, None]
        step = np.linalg.solve(ratio.T @ ratio, ratio.sum(0))
        while np.any(1 + q @ (lam + step) <= (1 + q @ lam) / 2):
            step = step / 2
        lam = lam + step
        if np.abs(step).max() < 1e-14:
            break
    return lam


def weights(gamma, sample):
    """p_i."""
    q = np.exp(extended(pooled(sample)) @ gamma.T) - 1
    return 1 / (len(q) * (1 + q @ multiplier(gamma, sample)))


def log_el(gamma, pi, sample):
    """ℓ(θ)."""
    gamma, pi = np.asarray(gamma), np.asarray(pi)
    labelled = sum(
        (extended(sample.x[sample.y == k]) @ gamma[k - 1]).sum()
        for k in range(1, sample.y.max() + 1)
    )
    unlabelled = np.log(1 + (np.exp(extended(sample.u) @ gamma.T) - 1) @ pi[1:]).sum()
    p = weights(gamma, sample)
    return labelled + unlabelled + np.log(len(p) * p).sum()


def posterior(gamma, pi, x):
    terms = pi * np.exp(np.column_stack([np.zeros(len(x)), extended(x) @ gamma.T]))
    return terms / terms.sum(1, keepdims=True)


def penalty(gamma, sample, ridge):
    """The penalty, and its gradient in γ."""
    scale = np.append(0, pooled(sample).std(0))
    slopes = np.vstack([np.zeros(gamma.shape[1]), gamma]) * scale
    centred = slopes - slopes.mean(0)
    return ridge / 2 * (centred**2).sum(), ridge * centred[1:] * scale


def _root_of_gradient(value_and_gradient, start):
    """A maximum, to the last digits."""
    rough = optimize.minimize(
        lambda z: tuple(-part for part in value_and_gradient(z)), start, jac=True, method="BFGS"
    )
    return optimize.root(lambda z: value_and_gradient(z)[1], rough.x, tol=1e-13).x


def em_step(gamma, pi, sample, ridge):
    """The E-step and the M-step of section 3.2."""
    w = posterior(gamma, pi, sample.u)
    counts, x = np.vstack([np.eye(len(pi))[sample.y], w]), extended(pooled(sample))

    def regression(z):
        starred = z.reshape(gamma.shape)
        logs = special.log_softmax(np.column_stack([np.zeros(len(x)), x @ starred.T]), axis=1)
        cost, slope = penalty(starred, sample, ridge)
        return (counts * logs).sum() - cost, ((counts - np.exp(logs))[:, 1:].T @ x - slope).ravel()

    new = _root_of_gradient(regression, np.zeros(gamma.size)).reshape(gamma.shape)
    new[:, 0] -= np.log(counts.sum(0)[1:] / counts.sum(0)[0])
    return new, w.mean(0), w


def gamma_gradient(gamma, pi, sample):
    """∂ℓ/∂γ."""
    x, lam = extended(pooled(sample)), multiplier(gamma, sample)
    ratios = np.exp(x @ gamma.T)
    counts = np.vstack([np.eye(len(pi))[sample.y], posterior(gamma, pi, sample.u)])[:, 1:]
    return (counts - lam * ratios / (1 + (ratios - 1) @ lam)[:, None]).T @ x


def lasso_em(sample, lasso, steps=6000):
    """γ and π under a group lasso: EM from the true classes, with one short step as its M-step."""
    x, classes, n = pooled(sample), sample.y.max() + 2, len(sample.y)
    z = extended((x - x.mean(0)) / x.std(0))
    counts = np.eye(classes)[np.append(sample.y, sample.hidden)]
    rows, rate = np.zeros((classes, z.shape[1])), 2 / np.linalg.norm(z, 2) ** 2
    for step in range(steps):
        rows += rate * (counts - special.softmax(z @ rows.T, 1)).T @ z
        rows[:, 1:] *= np.maximum(1 - rate * lasso / np.linalg.norm(rows[:, 1:], axis=0), 0)
        pi, offsets = counts[n:].mean(0), np.log(counts.sum(0))
        if step > 200:
            counts[n:] = special.softmax(z[n:] @ rows.T - offsets + np.log(pi), 1)
    slopes = rows[:, 1:] / x.std(0)
    gamma = np.column_stack([rows[:, 0] - offsets - slopes @ x.mean(0), slopes])
    return gamma[1:] - gamma[0], pi


def maximum(sample, ridge, gamma, pi, held=None):
    """Maximise the penalised ℓ(θ) directly, from (gamma, pi), with `held = {k: share}` fixed.

    Returns the objective, γ and π.
    """
    held, gamma = held or {}, np.asarray(gamma)
    free = [k for k in range(len(pi)) if k not in held]

    def unpack(z):
        shares = np.zeros(len(pi))
        shares[list(held)] = list(held.values())
        shares[free] = (1 - shares.sum()) * special.softmax(np.append(0, z[gamma.size :]))
        return z[: gamma.size].reshape(gamma.shape), shares

    def objective(z):
        g, shares = unpack(z)
        w, (cost, slope) = posterior(g, shares, sample.u), penalty(g, sample, ridge)
        by_gamma = gamma_gradient(g, shares, sample) - slope
        totals = w.sum(0)[free]
        by_share = totals - totals.sum() * shares[free] / shares[free].sum()
        return log_el(g, shares, sample) - cost, np.append(by_gamma, by_share[1:])

    logits = np.log(np.asarray(pi)[free])
    with np.errstate(all="ignore"):
        z = _root_of_gradient(objective, np.append(gamma, logits[1:] - logits[0]))
    return objective(z)[0], *unpack(z)


def contrast_maximum(sample, ridge, gamma, pi, weights, value):
    """The penalised ℓ(θ)'s maximum with weights · π = value, by SciPy's SLSQP."""
    gamma = np.asarray(gamma)

    def loss(z):
        g, shares = z[: gamma.size].reshape(gamma.shape), z[gamma.size :]
        shares = shares / shares.sum()
        counts, (cost, slope) = posterior(g, shares, sample.u).sum(0), penalty(g, sample, ridge)
        rise = np.append(gamma_gradient(g, shares, sample) - slope, counts / shares - counts.sum())
        return (cost - log_el(g, shares, sample)) / len(sample.u), -rise / len(sample.u)

    rows = np.pad([np.ones(len(pi)), weights], ((0, 0), (gamma.size, 0)))
    found = optimize.minimize(
        loss,
        np.append(gamma, pi),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * gamma.size + [(1e-12, 1)] * len(pi),
        constraints=optimize.LinearConstraint(rows, [1, value], [1, value]),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return -found.fun * len(sample.u)


def interval(sample, ridge, gamma, pi, k, level=0.95):
    """The ELR interval, by bracketing and Brent's method."""
    top, gamma, pi = maximum(sample, ridge, gamma, pi)

    def excess(value):
        return 2 * (top - maximum(sample, ridge, gamma, pi, {k: value})[0]) - stats.chi2.ppf(
            level, 1
        )

    ends = []
    for step in (-0.02, 0.02):
        inner = pi[k]
        while excess(inner + step) < 0:
            inner += step
        ends.append(optimize.brentq(excess, inner, inner + step, xtol=1e-8))
    return ends


def appendix_information(gamma, pi, labelled_shares, unlabelled_share, x, masses):
    """W_* of the appendix, with E_0 as a sum over the points x, which have these masses."""
    c, pi = unlabelled_share, pi[1:]
    lam = np.append(labelled_shares[1:], 0) + c * pi
    phi = extended(x)
    s = np.exp(phi @ gamma.T)
    q = s - 1
    a, b = 1 + q @ lam, 1 + q @ pi

    def kron(v):
        return (v[:, :, None] * phi[:, None, :]).reshape(len(x), -1)

    def mean(left, right, over=1):
        return (left * (masses / over)[:, None]).T @ right

    blocks = np.kron(np.eye(len(pi)), np.ones((phi.shape[1], 1)))
    diagonal = blocks * (masses @ kron(s))[:, None]
    w11 = mean(kron(lam * s), kron(lam * s), a) - c * mean(kron(pi * s), kron(pi * s), b)
    w11 -= (blocks @ blocks.T) * mean(kron((lam - c * pi) * s), kron(np.ones_like(s)))
    w12 = c * diagonal - c * mean(kron(pi * s), q, b)
    w13 = mean(kron(lam * s), q, a) - diagonal
    w22, w33 = -c * mean(q, q, b), mean(q, q, a)
    return -np.block([[w11 - w13 @ np.linalg.solve(w33, w13.T), w12], [w12.T, w22]])


def best_bin(pure, mixed):
    """The best-bin estimate, one threshold at a time."""
    slack = 1.01 * sum(np.sqrt(np.log(1 / 0.1) / (2 * len(scores))) for scores in (pure, mixed))
    shares = [(np.mean(mixed >= c), np.mean(pure >= c)) for c in np.sort(mixed)[::-1]]
    ranked = [((q_u + slack) / q_p, q_u / q_p) for q_u, q_p in shares if q_p > 0]
    return min(1, min(ranked, key=lambda pair: pair[0])[1]) if ranked else 1


def mul_pu_objective(coefficients, pi, sample):
    """Mul-PU's log-likelihood, with the novel class as reference."""
    kappa = np.bincount(sample.y) / (pi[:-1] * len(sample.u))
    odds = np.exp(extended(pooled(sample)) @ coefficients.T)
    n = len(sample.y)
    labelled = np.log(kappa[sample.y] * odds[np.arange(n), sample.y]).sum()
    return labelled + np.log(1 + odds[n:].sum(1)).sum() - np.log(1 + odds @ (1 + kappa)).sum()
