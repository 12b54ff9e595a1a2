"""The one likelihood by Monte Carlo: many samples, checked rows, several novel classes, clusters.

The classes are the paper's, with 1,200 labelled rows. No replicate is left out of any average: one
whose status is a failure is counted as flagged, and kept.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import osls_jax as osls

KNOWN = np.array([[0, 0, 0, 0, 0, 0], [1, 1, 0, 2, 0, 0], [-1, -2, -1, 2, 0, 0.0]])
OVERLAPPING = np.array([[0, -1, -1, 1, 0, 0.0]])  # the paper's novel class
APART = np.array([[0, -1, -1, 1, 3, 0], [1, 0, 2, 0, 0, 2], [0, -1, 0, 1, -2, -2.0]])
ADJACENT = np.array([[0, -1, -1, 1, 3, 1], [0, -1, -1, 1, 3, -2.0]])
LABELS = np.arange(1200) % 3
Rows = Iterator[list[Any]]


def shares(novel: Any) -> np.ndarray:
    """A row for each row of novel shares. The known classes divide the rest equally."""
    novel = np.array(novel, float, ndmin=2)
    return np.hstack([np.tile(1 - novel.sum(1, keepdims=True), 3) / 3, novel])


def draw(key: jax.Array, novel: np.ndarray, pi: Any, rows: int) -> tuple[jax.Array, ...]:
    """The labelled rows, so many for each row of shares, and those rows' classes."""
    keys, means = jax.random.split(key, 3), jnp.vstack([KNOWN, novel])
    hidden = jax.random.categorical(keys[0], jnp.log(jnp.repeat(pi, rows, 0)))
    x, u = (
        means[classes] + jax.random.normal(own, (len(classes), 6))
        for classes, own in zip((LABELS, hidden), keys[1:], strict=True)
    )
    return x, u, hidden


def bundled(x: Any, u: Any, samples: int | None = None, **given: Any) -> osls.Data:
    sample = None if samples is None else np.arange(len(u)) * samples // len(u)
    return osls.make_data(x, LABELS, u, sample=sample, keep_wild_cells=True, **given)


def repeat(replicate: Callable[[jax.Array], Any], count: int) -> Any:
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(functools.partial(jax.lax.map, replicate))(keys))


def answer(data: osls.Data, novel: int = 1) -> tuple[jax.Array, ...]:
    fit = osls.fit(data, num_novel=novel)
    return fit.pi, *osls.intervals(fit, data)


def summary(found: Any, truth: np.ndarray) -> list[Any]:
    """The novel shares' RMSE, the coverage of those and of all shares, and the flagged."""
    pi, lower, upper, status = (np.reshape(a, (len(a), -1, truth.shape[-1])) for a in found[:4])
    covered = (lower <= truth) & (truth <= upper)
    rates = (part.mean((1, 2)) for part in (covered[..., 3:], covered))
    return [
        f"{np.sqrt(np.mean((pi - truth)[..., 3:] ** 2)):.3f}",
        *(f"{rate.mean():.3f} ({stats.sem(rate):.3f})" for rate in rates),
        int((status.max((1, 2)) > osls.Status.BOUNDARY).sum()),
    ]


def pooling(count: int) -> Rows:
    yield ["design", "novel RMSE", "novel coverage", "coverage of all", "flagged"]
    truth = shares(np.linspace(0, 0.6, 8)[:, None])

    def alone(key: jax.Array) -> Any:
        x, u, _ = draw(key, OVERLAPPING, truth, 150)
        return jax.lax.map(lambda own: answer(bundled(x, own)), u.reshape(8, 150, 6))

    def together(key: jax.Array) -> Any:
        return answer(bundled(*draw(key, OVERLAPPING, truth, 150)[:2], 8))

    yield ["8 samples of 150, each alone", *summary(repeat(alone, count // 4), truth)]
    yield ["the same, together", *summary(repeat(together, count), truth)]
    small = shares(0.1)

    def checking(key: jax.Array) -> Any:
        x, u, hidden = draw(key, OVERLAPPING, small, 1200)
        checks = jnp.where(np.arange(1200) < np.array([[0], [100]]), hidden[None], -1)
        return jax.lax.map(lambda own: answer(bundled(x, u, checked=own)), checks)

    found = repeat(checking, count)
    for index, name in enumerate(("a share of 0.1 in 1,200 rows", "the same, 100 checked")):
        yield [name, *summary([each[:, index] for each in found], small)]


def several(count: int) -> Rows:
    columns = ["novel RMSE", "novel coverage", "coverage of all", "flagged"]
    yield ["novel classes", "samples", *columns, "order right", "starts suffice"]
    four = [[0.4, 0.05], [0.3, 0.2], [0.2, 0.1], [0.1, 0.15]]
    for name, means, novel in (
        ("two apart", APART[:2], four),
        ("two adjacent", ADJACENT, four),
        (
            "one apart, and the paper's",
            np.vstack([APART[:1], OVERLAPPING]),
            np.add(four, [0, 0.05]),
        ),
        ("two apart", APART[:2], [[0.25, 0.1]]),
        ("three apart", APART, [[0.25, 0.15, 0.05]]),
    ):
        truth = shares(novel)
        found = repeat(functools.partial(_of_several, means, truth), count // 2)
        yield [name, len(truth), *summary(found, truth), *(f"{a.mean():.3f}" for a in found[4:])]


def _of_several(means: np.ndarray, truth: np.ndarray, key: jax.Array) -> Any:
    data = bundled(*draw(key, means, truth, 1200 // len(truth))[:2], len(truth))
    centres = np.vstack([KNOWN, means])[1:]
    start = osls.Params(np.column_stack([-(centres**2).sum(1) / 2, centres]), truth)
    fit, oracle = (osls.fit(data, init=init, num_novel=len(means)) for init in (None, start))
    # Each true class is scored against the fitted one that is like it, whatever its place.
    orders = np.array(
        [(0, 1, 2, *each) for each in itertools.permutations(range(3, len(centres) + 1))]
    )
    best = ((fit.params.gamma[orders[:, 1:] - 1, 1:] - centres) ** 2).sum((1, 2)).argmin()
    matched = (each[:, jnp.asarray(orders)[best]] for each in (fit.pi, *osls.intervals(fit, data)))
    return *matched, best == 0, fit.objective > oracle.objective - 1e-3


def choosing(count: int) -> Rows:
    yield ["true number", "BIC chooses 1", "2", "3", "mean ratio for one too many"]
    truths = np.array([shares([[0.4, 0], [0.3, 0], [0.2, 0], [0.1, 0]])] * 2)
    truths[1] = shares([[0.4, 0.05], [0.3, 0.2], [0.2, 0.1], [0.1, 0.15]])

    def replicate(key: jax.Array) -> jax.Array:
        def of(truth: jax.Array) -> jax.Array:
            data = bundled(*draw(key, ADJACENT, truth, 300)[:2], 4)
            return jnp.stack([osls.fit(data, num_novel=novel).log_el for novel in (1, 2, 3)])

        return jax.lax.map(of, jnp.asarray(truths))

    for index, values in enumerate(repeat(replicate, count // 8).swapaxes(0, 1)):
        chosen = (2 * values - np.arange(3) * (6 + 4) * math.log(2400)).argmax(1)
        rates = (f"{np.mean(chosen == k):.2f}" for k in range(3))
        yield [index + 1, *rates, f"{2 * np.diff(values)[:, index].mean():.1f}"]


def sandwich(count: int) -> Rows:
    yield ["design", "intervals: novel", "all", "sandwich: novel", "all", "flagged"]
    truth = shares(0.4)

    def both(data: osls.Data, clusters: Any) -> Any:
        fit = osls.fit(data)
        return [
            (fit.pi, *f(fit, data))
            for f in (osls.intervals, functools.partial(osls.sandwich_intervals, clusters=clusters))
        ]

    def clustered(clusters: int, key: jax.Array) -> Any:
        """Each cluster has its own shares, so that its rows' classes correlate by a third."""
        own = jax.random.dirichlet(jax.random.fold_in(key, 9), 2 * truth[0], (clusters,))
        units = np.append(np.arange(1200), 1200 + np.arange(10 * clusters) // 10)
        return both(bundled(*draw(key, OVERLAPPING, own, 10)[:2]), units)

    def surveyed(key: jax.Array) -> Any:
        """Two strata of 300 rows, of which one stands for four times as many."""
        x, u, _ = draw(key, OVERLAPPING, shares([[0.45], [0.2]]), 300)
        weights = jnp.repeat(jnp.array([4.0, 1]), 300)
        return both(bundled(x, u, weights_test=weights), None)

    designs = {f"{n} clusters of 10": functools.partial(clustered, n) for n in (30, 50)}
    for name, replicate in (designs | {"survey weights": surveyed}).items():
        plain, robust = (summary(each, truth) for each in repeat(replicate, 2 * count))
        yield [name, *plain[1:3], *robust[1:]]


def trend(count: int) -> Rows:
    yield ["ratio", "degrees of freedom", "mean", "rejects at 5%"]
    months, eta = np.linspace(-1, 1, 12), np.array([0, 0, 0.3, 0.7])

    def model(eta: jax.Array) -> jax.Array:
        logits = jnp.tile(jnp.append(0, eta[:3]), (12, 1))
        return jax.nn.softmax(logits.at[:, 3].add(eta[3] * months))

    def replicate(key: jax.Array) -> Any:
        data = bundled(*draw(key, OVERLAPPING, model(eta), 200)[:2], 12)
        found = osls.fit_share_model(data, model, np.zeros(4))
        held = osls.fit(data, known_pi=model(eta), init=found.params)
        error = found.eta - eta
        wald = error @ jnp.linalg.solve(found.covariance, error)
        tops = jnp.stack([held.log_el, found.log_el, osls.fit(data).log_el])
        return jnp.append(2 * jnp.diff(tops), wald), found.status

    found, status = repeat(replicate, count)
    names = ("the true trend, against a fitted one", "the trend, against free shares", "Wald, of η")
    for name, freedom, values in zip(names, (4, 32, 4), found.T, strict=True):
        rate = np.mean(~(values < stats.chi2.ppf(0.95, freedom)))
        yield [name, freedom, f"{values.mean():.2f} ({stats.sem(values):.2f})", f"{rate:.3f}"]
    yield ["flagged", "", int((status > osls.Status.BOUNDARY).sum()), ""]


def growth(count: int) -> Rows:
    """Seconds for the first call, and for the next. Run it on a quiet machine."""
    yield ["samples of 150 rows", "fit", "its steps", "all intervals", "a contrast", "worst status"]

    def twice(work: Callable[[], Any]) -> tuple[str, Any]:
        times = [time.perf_counter()]
        for _ in range(2):
            result = jax.block_until_ready(work())
            times.append(time.perf_counter())
        return "{:.1f}, then {:.2f}".format(*np.diff(times)), result

    for samples in (12, 50, 200)[: 1 if count < 20 else None]:
        truth = shares(np.linspace(0, 0.6, samples)[:, None])
        data = bundled(*draw(jax.random.key(0), OVERLAPPING, truth, 150)[:2], samples)
        took, fit = twice(functools.partial(osls.fit, data))
        halves = np.outer(np.repeat([-2, 2], samples // 2) / samples, [0, 0, 0, 1])
        waits, (ends, contrast) = zip(
            twice(functools.partial(osls.intervals, fit, data)),
            twice(functools.partial(osls.contrast_interval, fit, data, halves)),
            strict=True,
        )
        worst = osls.Status(int(max(ends.status.max(), contrast.status))).name
        yield [samples, took, int(fit.steps), *waits, worst]


PARTS = {part.__name__: part for part in (pooling, several, choosing, sandwich, trend, growth)}


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=400)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.only:
        header, *rows = PARTS[name](8 if arguments.quick else arguments.replicates)
        print(common.table(header, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
