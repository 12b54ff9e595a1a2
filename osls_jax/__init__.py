"""Class shares, confidence intervals and classification under open-set label shift.

Classes 0..K-1 are known, and class K is the novel one, which only the unlabelled sample holds.
Every function here is pure, and works under `jax.jit` and `jax.vmap`.
"""

from osls_jax._runtime import interrupts as _interrupts  # noqa: F401

# isort: split
from osls_jax import baselines, estimands, methods, simulation
from osls_jax._core.inference.calibrated import calibrated_intervals
from osls_jax._core.inference.distributions import cdf, masses, means, quantiles
from osls_jax._core.inference.equation import equation_intervals
from osls_jax._core.inference.goodness import goodness_of_fit
from osls_jax._core.inference.influence import infer
from osls_jax._core.inference.information import covariance, information, wald_intervals
from osls_jax._core.inference.intervals import contrast_interval, intervals
from osls_jax._core.inference.novelty import novelty_test
from osls_jax._core.inference.ratio import elr
from osls_jax._core.inference.region import share_region
from osls_jax._core.inference.sandwich import sandwich_intervals
from osls_jax._core.model.data import Data
from osls_jax._core.model.features import quadratic_features
from osls_jax._core.model.held_out import held_out_log_likelihood
from osls_jax._core.model.making import make_data
from osls_jax._core.model.params import Params, classify, log_posterior, posterior
from osls_jax._core.model.profile import profile_log_el, solve_lambda
from osls_jax._core.model.status import Status
from osls_jax._core.solvers.em import em_step
from osls_jax._core.solvers.fit import Fit, fit
from osls_jax._core.solvers.share_model import fit_share_model
from osls_jax._methods.checked.plan import plan_checks
from osls_jax._methods.checked.shares import checked_shares
from osls_jax._methods.drift.method import drifted_proportions
from osls_jax._methods.lasso.method import lasso_fit
from osls_jax._methods.result import Result
from osls_jax._methods.robust.method import novel_rows, robust_proportions
from osls_jax._runtime.version import __version__ as __version__
from osls_jax._runtime.warning import OpenSetWarning
from osls_jax._stored import old_modules as _old_modules
from osls_jax._stored.schema import publish as _publish
from osls_jax._stored.schema import restore as _restore  # noqa: F401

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
    "equation_intervals",
    "estimands",
    "fit",
    "fit_share_model",
    "goodness_of_fit",
    "held_out_log_likelihood",
    "infer",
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
    "share_region",
    "simulation",
    "solve_lambda",
    "wald_intervals",
]

_publish(globals())
_old_modules.keep_old_paths()
