"""Draw the README's picture, from the README's example."""

import sys

import numpy as np
from matplotlib.figure import Figure

import osls_jax as osls
from osls_jax import plots

SHARES = [0.5, 0.2, 0.3]


def main(path: str) -> None:
    rng = np.random.default_rng(0)
    means, y = np.array([[0, 0], [3, 0], [1.5, 2.5]]), np.arange(600) % 2
    x = rng.normal(means[y])
    u = rng.normal(means[rng.choice(3, 900, p=SHARES)])
    data = osls.make_data(x, y, u)
    fit, colours = osls.fit(data), np.array(["C0", "C1", "black"])

    figure = Figure(figsize=(10, 3.1), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    panels = {"labelled": (left, x, y), "unlabelled, as classified": (middle, u, fit.classify(u))}
    for title, (ax, rows, classes) in panels.items():
        ax.scatter(*rows.T, c=colours[classes], s=5, alpha=0.7, linewidths=0)
        ax.set(title=title, xlim=(-4, 7), ylim=(-4, 6), xticks=[], yticks=[])
    estimates = {"estimate": (fit.pi, *osls.intervals(fit, data)[:2])}
    plots.shares(estimates, truth=SHARES, ax=right).set_title("shares, with 95% intervals")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "overview.png")
