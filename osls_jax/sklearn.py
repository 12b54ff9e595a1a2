"""The scikit-learn estimator, its cohorts, and the category of its warnings.

It needs the `sklearn` extra.
"""

from osls_jax._support import extras as _extras

_extras.require("sklearn", "sklearn")

from osls_jax._cohort.cohort import Cohort  # noqa: E402
from osls_jax._cohort.monitoring import Monitor  # noqa: E402
from osls_jax._estimator.estimator import OpenSetClassifier  # noqa: E402
from osls_jax._support.warning import OpenSetWarning  # noqa: E402

# So that pickles and messages name the public path.
OpenSetClassifier.__module__ = Cohort.__module__ = Monitor.__module__ = __name__

__all__ = ["Cohort", "Monitor", "OpenSetClassifier", "OpenSetWarning"]
