"""The scikit-learn estimator. It needs the `sklearn` extra."""

from osls_jax._support import extras as _extras

_extras.require("sklearn", "sklearn")

from osls_jax._frontends.estimator import OpenSetClassifier  # noqa: E402

OpenSetClassifier.__module__ = __name__  # so that pickles name the public path

__all__ = ["OpenSetClassifier"]
