"""The paper's comparators, and the closed-set model.

All are pure and work under `jit` and `vmap`. Each result has `.pi`, `.status` and `.classify(x)`,
so each runs in a study beside the MELE.
"""

from osls_jax._core.solvers.closed_set import closed_set
from osls_jax._stored.schema import publish as _publish
from osls_jax.baselines._best_bin import best_bin
from osls_jax.baselines._mul_pu import mul_pu
from osls_jax.baselines._pulse import pulse

__all__ = ["best_bin", "closed_set", "mul_pu", "pulse"]

_publish(globals())
