# Written by `python -m scripts.api`.
# ruff: noqa
# fmt: off

from ._arrays.basics import Numbers
from ._arrays.basics import Spread
from ._arrays.errors import BreakdownError as BreakdownError
from ._arrays.errors import KalmanError as KalmanError
from ._drivers.asynchronous import aestimates as aestimates
from ._drivers.forecasting import forecast as forecast
from ._drivers.lagging import fixed_lag as fixed_lag
from ._drivers.lazy import estimates as estimates
from ._drivers.many import each as each
from ._drivers.many import log_likelihood_many as log_likelihood_many
from ._drivers.many import scan_many as scan_many
from ._drivers.many import smooth_many as smooth_many
from ._drivers.pushing import pusher as pusher
from ._drivers.results import Track as Track
from ._drivers.sampling import sample as sample
from ._drivers.scanning import fold as fold
from ._drivers.scanning import log_likelihood as log_likelihood
from ._drivers.scanning import scan as scan
from ._drivers.smoothing import smooth as smooth
from ._drivers.sources import columns as columns
from ._drivers.timestamps import in_order as in_order
from ._drivers.timestamps import intervals as intervals
from ._drivers.timestamps import merge_by_time as merge_by_time
from ._drivers.timestamps import with_intervals as with_intervals
from ._drivers.updates import Update as Update
from ._drivers.updates import updates as updates
from ._filters.desktop.compiled import compiled as compiled
from ._filters.filter import Filter as Filter
from ._filters.large.ensemble import Ensemble as Ensemble
from ._filters.large.ensemble import kalman_ensemble as kalman_ensemble
from ._filters.large.variational import Variational as Variational
from ._filters.large.variational import kalman_variational as kalman_variational
from ._filters.linear.regression import least_squares as least_squares
from ._filters.linear.regression import merge as merge
from ._filters.linear.regression import minimum_variance as minimum_variance
from ._filters.nonlinear.angles import wrapped as wrapped
from ._filters.nonlinear.halves import Function
from ._filters.nonlinear.halves import Pair
from ._filters.nonlinear.integrators import euler as euler
from ._filters.nonlinear.integrators import heun as heun
from ._filters.nonlinear.integrators import integrated as integrated
from ._filters.nonlinear.integrators import midpoint as midpoint
from ._filters.nonlinear.integrators import rk4 as rk4
from ._filters.nonlinear.jacobian_check import check_jacobian as check_jacobian
from ._filters.particles import Particles as Particles
from ._filters.particles import particle_filter as particle_filter
from ._filters.priors.diffuse import diffuse as diffuse
from ._filters.priors.first_reading import at_first_reading as at_first_reading
from ._filters.protocol.accumulator import accumulator as accumulator
from ._filters.protocol.expected import Expected as Expected
from ._filters.protocol.extras import WithFields as WithFields
from ._filters.protocol.noise import with_noise as with_noise
from ._filters.protocol.varying import varying as varying
from ._filters.statistics import running_count as running_count
from ._filters.statistics import running_covariance as running_covariance
from ._filters.statistics import running_mean as running_mean
from ._filters.statistics import running_variance as running_variance
from ._filters.statistics import sliding_window as sliding_window
from ._filters.tracking.batch import Batch as Batch
from ._filters.tracking.batch import shared as shared
from ._filters.tracking.batched import batched as batched
from ._filters.tracking.interacting import interacting as interacting
from ._filters.tracking.rewinding import History as History
from ._filters.tracking.rewinding import rewinding as rewinding
from ._filters.wrappers.adaptive import adaptive as adaptive
from ._filters.wrappers.associating import associating as associating
from ._filters.wrappers.constrained import constrained as constrained
from ._filters.wrappers.counts import binomial as binomial
from ._filters.wrappers.counts import poisson as poisson
from ._filters.wrappers.gate import gated as gated
from ._filters.wrappers.robust import robust as robust
from ._tools.cluster import fold_partitions as fold_partitions
from ._tools.cluster import scan_partitions as scan_partitions
from ._tools.diagnostics import Diagnosis as Diagnosis
from ._tools.diagnostics import diagnose as diagnose
from ._tools.diagnostics import nees as nees
from ._tools.export import export as export
from ._tools.fitting.arima.call import fit_arima as fit_arima
from ._tools.fitting.fit import Fit as Fit
from ._tools.fitting.fit import fit as fit
from ._tools.fitting.many import Fits as Fits
from ._tools.fitting.many import fit_many as fit_many
from ._tools.models import Model as Model
from ._tools.models import arima as arima
from ._tools.models import combine as combine
from ._tools.models import constant_acceleration as constant_acceleration
from ._tools.models import constant_velocity as constant_velocity
from ._tools.models import cycle as cycle
from ._tools.models import local_level as local_level
from ._tools.models import local_trend as local_trend
from ._tools.models import regression as regression
from ._tools.models import seasonal as seasonal
from ._tools.models.discretize import discretize as discretize
from ._tools.models.simulate import simulate as simulate
from ._tools.models.steady import steady_state as steady_state
from ._tools.plots import plot_components as plot_components
from ._tools.plots import plot_estimate as plot_estimate
from ._tools.plots import plot_forecast as plot_forecast
from ._tools.plots import plot_path as plot_path
from ._tools.plots import plot_residuals as plot_residuals
from .core.covariance import Estimate as Estimate
from .core.diffuse.augmented import Diffuse as Diffuse
from .core.factored import Factored as Factored
from .core.information import Information as Information
from .core.mixture import Mixture as Mixture
from .core.state import Form
from .core.state import State as State
from typing import Literal
from typing import overload

__version__: str

@overload
def kalman_dynamic(Z: Spread | None=None, *, form: Literal['joseph', 'canonical', 'simple']='joseph') -> Filter[Estimate]:
    """The accumulator for a state that moves as `x ← Phi x + Gamma u + noise`, then is read."""
@overload
def kalman_dynamic(Z: Spread | None=None, *, form: Literal['sqrt']) -> Filter[Factored]:
    """The accumulator for a state that moves as `x ← Phi x + Gamma u + noise`, then is read."""
@overload
def kalman_dynamic(Z: Spread | None=None, *, form: Literal['information']) -> Filter[Information]:
    """The accumulator for a state that moves as `x ← Phi x + Gamma u + noise`, then is read."""
@overload
def kalman_dynamic(Z: Spread | None=None, *, form: Form) -> Filter[State]:
    """The accumulator for a state that moves as `x ← Phi x + Gamma u + noise`, then is read."""
@overload
def kalman_extended(*, f: Function, h: Function, Xi: Spread, Z: Spread, Phi: Function | None=None, A: Function | None=None, iterations: int=1, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, form: Literal['joseph', 'canonical', 'simple']='joseph') -> Filter[Estimate]:
    """The extended filter for `x ← f(x) + noise` and `z = h(x) + noise`. Its packet is z (b,)."""
@overload
def kalman_extended(*, f: Function, h: Function, Xi: Spread, Z: Spread, Phi: Function | None=None, A: Function | None=None, iterations: int=1, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, form: Literal['sqrt']) -> Filter[Factored]:
    """The extended filter for `x ← f(x) + noise` and `z = h(x) + noise`. Its packet is z (b,)."""
@overload
def kalman_extended(*, f: Function, h: Function, Xi: Spread, Z: Spread, Phi: Function | None=None, A: Function | None=None, iterations: int=1, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, form: Literal['information']) -> Filter[Information]:
    """The extended filter for `x ← f(x) + noise` and `z = h(x) + noise`. Its packet is z (b,)."""
@overload
def kalman_extended(*, f: Function, h: Function, Xi: Spread, Z: Spread, Phi: Function | None=None, A: Function | None=None, iterations: int=1, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, form: Form) -> Filter[State]:
    """The extended filter for `x ← f(x) + noise` and `z = h(x) + noise`. Its packet is z (b,)."""
@overload
def kalman_linear(*, Phi: Numbers, Xi: Spread, A: Numbers, Z: Spread, Gamma: Numbers | None=None, offset: Numbers=0, form: Literal['joseph', 'canonical', 'simple']='joseph') -> Filter[Estimate]:
    """The filter for `x ← Phi x + Gamma u + noise` and `z = A x + offset + noise`."""
@overload
def kalman_linear(*, Phi: Numbers, Xi: Spread, A: Numbers, Z: Spread, Gamma: Numbers | None=None, offset: Numbers=0, form: Literal['sqrt']) -> Filter[Factored]:
    """The filter for `x ← Phi x + Gamma u + noise` and `z = A x + offset + noise`."""
@overload
def kalman_linear(*, Phi: Numbers, Xi: Spread, A: Numbers, Z: Spread, Gamma: Numbers | None=None, offset: Numbers=0, form: Literal['information']) -> Filter[Information]:
    """The filter for `x ← Phi x + Gamma u + noise` and `z = A x + offset + noise`."""
@overload
def kalman_linear(*, Phi: Numbers, Xi: Spread, A: Numbers, Z: Spread, Gamma: Numbers | None=None, offset: Numbers=0, form: Form) -> Filter[State]:
    """The filter for `x ← Phi x + Gamma u + noise` and `z = A x + offset + noise`."""
@overload
def kalman_static(Z: Spread | None=None, *, form: Literal['joseph', 'canonical', 'simple']='joseph') -> Filter[Estimate]:
    """The accumulator for a constant state x (n,) that is read as `z = A x + noise`."""
@overload
def kalman_static(Z: Spread | None=None, *, form: Literal['sqrt']) -> Filter[Factored]:
    """The accumulator for a constant state x (n,) that is read as `z = A x + noise`."""
@overload
def kalman_static(Z: Spread | None=None, *, form: Literal['information']) -> Filter[Information]:
    """The accumulator for a constant state x (n,) that is read as `z = A x + noise`."""
@overload
def kalman_static(Z: Spread | None=None, *, form: Form) -> Filter[State]:
    """The accumulator for a constant state x (n,) that is read as `z = A x + noise`."""
@overload
def kalman_unscented(*, f: Function, h: Function, Xi: Spread, Z: Spread, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, alpha: float=1.0, beta: float=2.0, kappa: float=0.0, form: Literal['joseph', 'canonical', 'simple']='joseph') -> Filter[Estimate]:
    """The unscented filter for the model of `kalman_extended`. Its packet is z (b,)."""
@overload
def kalman_unscented(*, f: Function, h: Function, Xi: Spread, Z: Spread, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, alpha: float=1.0, beta: float=2.0, kappa: float=0.0, form: Literal['sqrt']) -> Filter[Factored]:
    """The unscented filter for the model of `kalman_extended`. Its packet is z (b,)."""
@overload
def kalman_unscented(*, f: Function, h: Function, Xi: Spread, Z: Spread, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, alpha: float=1.0, beta: float=2.0, kappa: float=0.0, form: Literal['information']) -> Filter[Information]:
    """The unscented filter for the model of `kalman_extended`. Its packet is z (b,)."""
@overload
def kalman_unscented(*, f: Function, h: Function, Xi: Spread, Z: Spread, residual: Pair | None=None, state_residual: Pair | None=None, state_add: Pair | None=None, alpha: float=1.0, beta: float=2.0, kappa: float=0.0, form: Form) -> Filter[State]:
    """The unscented filter for the model of `kalman_extended`. Its packet is z (b,)."""
@overload
def recursive_least_squares(*, forgetting: float=1.0, Z: Spread | None=1, form: Literal['joseph', 'canonical', 'simple']) -> Filter[Estimate]:
    """`kalman_static` that lets old readings fade: one k packets back weighs `forgetting**k`."""
@overload
def recursive_least_squares(*, forgetting: float=1.0, Z: Spread | None=1, form: Literal['sqrt']) -> Filter[Factored]:
    """`kalman_static` that lets old readings fade: one k packets back weighs `forgetting**k`."""
@overload
def recursive_least_squares(*, forgetting: float=1.0, Z: Spread | None=1, form: Literal['information']='information') -> Filter[Information]:
    """`kalman_static` that lets old readings fade: one k packets back weighs `forgetting**k`."""
@overload
def recursive_least_squares(*, forgetting: float=1.0, Z: Spread | None=1, form: Form) -> Filter[State]:
    """`kalman_static` that lets old readings fade: one k packets back weighs `forgetting**k`."""
