"""The scikit-learn estimator, and the category of its warnings. It needs the `sklearn` extra."""

from osls_jax._support import extras as _extras

_extras.require("sklearn", "sklearn")

from osls_jax._estimator.estimator import OpenSetClassifier  # noqa: E402
from osls_jax._support.warning import OpenSetWarning  # noqa: E402

# So that pickles and messages name the public path.
OpenSetClassifier.__module__ = __name__

__all__ = ["OpenSetClassifier", "OpenSetWarning"]
