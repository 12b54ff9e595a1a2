"""The scikit-learn estimator, its cohorts, and the category of its warnings.

It needs the `sklearn` extra.
"""

from osls_jax._runtime import extras as _extras

_extras.require("sklearn", "sklearn")

from osls_jax._applied.sklearn.cohort import Cohort, Monitor  # noqa: E402
from osls_jax._applied.sklearn.estimator import OpenSetClassifier  # noqa: E402
from osls_jax._runtime.warning import OpenSetWarning  # noqa: E402

# So that pickles and messages name the public path.
OpenSetClassifier.__module__ = Cohort.__module__ = Monitor.__module__ = __name__

__all__ = ["Cohort", "Monitor", "OpenSetClassifier", "OpenSetWarning"]
