"""Class shares, confidence intervals and classification under open-set label shift."""

from osls_jax._model.data import Data, make_data
from osls_jax._model.params import Params, classify, posterior
from osls_jax._model.profile import profile_log_el, solve_lambda
from osls_jax._model.status import Status
from osls_jax._solvers.em import em_step
from osls_jax._solvers.fit import Fit, fit
from osls_jax._inference.distributions import cdf, masses, means, quantiles
from osls_jax._inference.information import covariance, information, wald_intervals
from osls_jax._inference.intervals import intervals
from osls_jax._inference.ratio import elr

__version__ = "0.1.0"
