"""The methods. Each holds its settings, is called as `method(key, data)`, and returns a `Result`.

One works eagerly, under `jax.jit` and `jax.vmap`, as a study's estimator, and as
`OpenSetClassifier(estimate=...)`.
"""

from osls_jax._methods.auto import Auto
from osls_jax._methods.drift.method import Drift
from osls_jax._methods.lasso.method import Lasso
from osls_jax._methods.mele import Mele
from osls_jax._methods.robust.method import Robust

# In lower case, these are also the names that `estimate=`, `--estimate` and `--methods` take.
__all__ = ["Auto", "Drift", "Lasso", "Mele", "Robust"]
