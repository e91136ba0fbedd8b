"""A tuner for the accuracy of the fermions' force."""

import math

import numpy as np
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import FilteredAction
from torch_sfm.solvers.polynomial import HIGHEST_DEGREE, LOWEST_DEGREE, fit_polynomials, may_diverge, scale_probe
from torch_sfm.tuners.schedule import Tuner

_PROBE_EVERY = 8  # trajectories; measuring the error costs about as much as one of them
_PROBE_TIGHTENING = 10  # the force is compared with one whose tolerance is smaller by this factor
# What the force's error may add to ΔH. Beside the ΔH of about 0.5 that the step size is tuned to, it costs about 1% of
# acceptance.
_ENERGY_ERROR = 0.12
_TIGHTEST = 1e-6  # single precision reaches no further
_LOOSEST = 1e-2  # here a solve takes its fewest steps anyway
_LARGEST_LOOSENING = 3  # in one window, since the error is only roughly proportional to the tolerance

# What the polynomials may add to ΔH. A degree less saves about 8% of the time, and doubles the error. Beyond this
# size, it loses as much again in acceptance.
_POLYNOMIAL_ERROR = 0.22
# On a lattice with fewer sites than this, in space and time, Python takes the time, and a degree more is nearly free.
_SMALL_VOLUME = 5000
_POLYNOMIAL_ERROR_IF_SMALL = 0.05
_FEWEST_PROBES = 3  # with fewer fields, a fit would not know how much they differ
_KEPT_PROBES = 32


class ForceTolerance(Tuner):
    """Sets how accurately the fermions' force is computed: as roughly as it can be without costing acceptance.

    An error of the force does not bias the chain, but it adds to a trajectory's change of energy ΔH. This tuner
    measures that error now and then, against a tighter solve, and sets two things by it.

    - The tolerance of the adaptive solves is that at which they add about 0.12 to ΔH.
    - For the filtered action, it fits polynomials to the filter, of the lowest degree that adds at most 0.22, or
      0.05 on a small lattice. If no degree up to 12 does, as at strong coupling, all forces stay adaptive. So they
      do if the fields differ so much that a polynomial might diverge on a rare one.

    A tolerance that was given to the action is left alone, and gets no polynomials. This tuner takes no arguments.
    """

    saved = ("squared_errors", "field_probes")

    def __init__(self) -> None:
        self.squared_errors: list[float] = []
        # For each of the latest fields: its `make_probe`, scaled so that a fit's residual is the force's error.
        self.field_probes: list[np.ndarray] = []

    def observe(self, chain: Chain) -> None:
        action = self.sampler.action
        if not action.tolerance_is_free or chain.step % _PROBE_EVERY != 0:
            return
        potential = self.sampler.potential
        phi = chain.state.phi
        q = self.sampler.metric.coordinates(phi)
        tolerance = action.tolerance
        try:
            potential.is_careful = True
            potential.refresh(q, phi, chain.generator(self))
            rough = potential.gradient(q)
            action.tolerance = tolerance / _PROBE_TIGHTENING
            exact = potential.gradient(q)
            self.squared_errors.append(float((exact - rough).square().sum()))
            if isinstance(action, FilteredAction) and action.takes_polynomials:
                self.field_probes = [*self.field_probes, self._probe(action, phi, q, exact)][-_KEPT_PROBES:]
        except NumericalError:
            pass  # trajectories then fail too, and are counted
        finally:
            action.tolerance = tolerance

    def _probe(self, action: FilteredAction, phi: Tensor, q: Tensor, exact: Tensor) -> np.ndarray:
        """Return one field's probe for the polynomials. A trial force shows how much its residual matters."""
        potential, former = self.sampler.potential, action.polynomials
        probe = action.polynomial_probe(phi, potential.pseudofermions, action.tolerance)
        # The trial is rougher than the polynomials in use, so that the error of `exact` does not show in its own.
        trial_degree = max(former.degree - 1 if former else 0, LOWEST_DEGREE)
        try:
            action.polynomials, residual = fit_polynomials([probe], trial_degree)
            potential.is_careful = False
            error = float((potential.gradient(q) - exact).norm())
        finally:
            action.polynomials = former
        is_measured = 0 < residual < math.inf and math.isfinite(error)
        return scale_probe(probe, error / residual) if is_measured else probe

    def _energy_error(self, force_error: float) -> float:
        """The kicks' errors are independent, and each meets a momentum of unit variance."""
        kicks = self.sampler.n_steps * self.sampler.integrator.forces_per_step
        return self.sampler.step_size * self.sampler.n_steps * force_error / math.sqrt(kicks)

    def retune(self, chain: Chain) -> None:
        action = self.sampler.action
        errors = self.squared_errors
        self.squared_errors = []
        if not action.tolerance_is_free:
            return
        total, count = self.pool_numbers(chain, [sum(errors), len(errors)])
        if total > 0:
            # A few probes can miss the worst fields, so the last window may tighten. To loosen would cost acceptance.
            loosest = _LARGEST_LOOSENING if chain.warming_up else 1
            factor = min(_ENERGY_ERROR / self._energy_error(math.sqrt(total / count)), loosest)
            action.tolerance = min(max(action.tolerance * factor, _TIGHTEST), _LOOSEST)
        if isinstance(action, FilteredAction) and len(self.field_probes) >= _FEWEST_PROBES:
            # The early fields are far from equilibrium, so only about the later half of all probes counts.
            recent = self.field_probes[-max(chain.step // (2 * _PROBE_EVERY), _FEWEST_PROBES) :]
            degrees = () if may_diverge(self.field_probes) else range(LOWEST_DEGREE, HIGHEST_DEGREE + 1)
            fits = (fit_polynomials(recent, degree) for degree in degrees)
            allowed = _POLYNOMIAL_ERROR if chain.model.lattice.volume > _SMALL_VOLUME else _POLYNOMIAL_ERROR_IF_SMALL
            action.polynomials = next((fit for fit, error in fits if self._energy_error(error) <= allowed), None)
