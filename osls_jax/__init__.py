"""Class shares, confidence intervals and classification under open-set label shift.

Classes 0..K-1 are known, and class K is the novel one, which only the unlabelled sample holds.
Every function here is pure, and works under `jax.jit` and `jax.vmap`.
"""

from osls_jax._support import interrupts as _interrupts  # noqa: F401

# isort: split
from osls_jax import _legacy, baselines, methods, simulation
from osls_jax._checked.plan import plan_checks
from osls_jax._checked.shares import checked_shares
from osls_jax._inference.calibrated import calibrated_intervals
from osls_jax._inference.distributions import cdf, masses, means, quantiles
from osls_jax._inference.goodness import goodness_of_fit
from osls_jax._inference.information import covariance, information, wald_intervals
from osls_jax._inference.intervals import contrast_interval, intervals
from osls_jax._inference.novelty import novelty_test
from osls_jax._inference.ratio import elr
from osls_jax._inference.sandwich import sandwich_intervals
from osls_jax._methods.drift.method import drifted_proportions
from osls_jax._methods.lasso.method import lasso_fit
from osls_jax._methods.result import Result
from osls_jax._methods.robust.method import novel_rows, robust_proportions
from osls_jax._model.data import Data
from osls_jax._model.features import quadratic_features
from osls_jax._model.held_out import held_out_log_likelihood
from osls_jax._model.making import make_data
from osls_jax._model.params import Params, classify, log_posterior, posterior
from osls_jax._model.profile import profile_log_el, solve_lambda
from osls_jax._model.status import Status
from osls_jax._solvers.em import em_step
from osls_jax._solvers.fit import Fit, fit
from osls_jax._solvers.share_model import fit_share_model
from osls_jax._support.storing import restore as _restore  # noqa: F401
from osls_jax._support.version import __version__ as __version__
from osls_jax._support.warning import OpenSetWarning

_legacy.keep_old_paths()

__all__ = [
    "Data",
    "Fit",
    "OpenSetWarning",
    "Params",
    "Result",
    "Status",
    "baselines",
    "calibrated_intervals",
    "cdf",
    "checked_shares",
    "classify",
    "contrast_interval",
    "covariance",
    "drifted_proportions",
    "elr",
    "em_step",
    "fit",
    "fit_share_model",
    "goodness_of_fit",
    "held_out_log_likelihood",
    "information",
    "intervals",
    "lasso_fit",
    "log_posterior",
    "make_data",
    "masses",
    "means",
    "methods",
    "novel_rows",
    "novelty_test",
    "plan_checks",
    "posterior",
    "profile_log_el",
    "quadratic_features",
    "quantiles",
    "robust_proportions",
    "sandwich_intervals",
    "simulation",
    "solve_lambda",
    "wald_intervals",
]
