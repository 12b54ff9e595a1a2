"""Open-set problems with a known answer, cut from a table in which every row is labelled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

NOVEL_SHARES = (0.0, 0.05, 0.15, 0.3)
LARGE_SHARES = (0.6, 0.9)  # what most resembles drift


class Split(NamedTuple):
    """Classes are 0..K, and K is novel. `pi` holds the chances that `u` was drawn with."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    hidden: np.ndarray
    fresh: np.ndarray
    fresh_classes: np.ndarray
    pi: np.ndarray


def splits(
    x: np.ndarray,
    y: np.ndarray,
    each: int,
    withheld: int,
    seed: int,
    shares: tuple[float, ...] = NOVEL_SHARES,
) -> Iterator[Split]:
    """So many splits at each novel share, with the classes taking turns to be withheld.

    Half of each known class may be labelled. The rest supplies the unlabelled sample, in shares
    shifted by factors up to 3, and what is left of it is fresh. There are at most 1,500 labelled
    and 1,000 unlabelled rows, and fewer of those where a large novel share would use up its class.
    """
    sizes, known = np.bincount(y), y.max() + 1 - withheld
    available = np.sort(sizes // 2)[:known].sum()
    n = min(1500, available)
    for turn in range(each):
        for index, share in enumerate(shares):
            m = int(min(1000, 0.6 * available, sizes.min() / max(0.4, share + 0.1)))
            rng = np.random.default_rng([seed, turn, index])
            classes = np.roll(np.arange(len(sizes)), -turn - index)
            rows = [rng.permutation(np.flatnonzero(y == c)) for c in classes]
            halves = [np.split(r, [len(r) // 2 * (k < known)]) for k, r in enumerate(rows)]
            train = rng.permutation(np.concatenate([first for first, _ in halves]))[:n]
            shifted = sizes[classes[:known]] * rng.uniform(1, 3, known)
            pi = np.append((1 - share) * shifted / shifted.sum(), [share / withheld] * withheld)
            pools = [second for _, second in halves]
            counts = rng.multinomial(m, pi)
            while any(count > len(pool) for count, pool in zip(counts, pools, strict=True)):
                counts = rng.multinomial(m, pi)
            drawn = [np.split(pool, [count]) for pool, count in zip(pools, counts, strict=True)]
            test, fresh = (np.concatenate(part) for part in zip(*drawn, strict=True))
            codes = np.minimum(np.argsort(classes), known)[y]
            parts = (a[rows] for rows in (train, rng.permutation(test), fresh) for a in (x, codes))
            yield Split(*parts, np.append(pi[:known], share))
