"""All that only the pickles of earlier releases need. Nothing here is used for a new fit."""

from osls_jax._legacy.modules import estimator_state, keep_old_paths

__all__ = ["estimator_state", "keep_old_paths"]
