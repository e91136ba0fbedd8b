"""A tuner for the tolerance of the force's solves."""

import math

from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError
from torch_sfm.tuners.schedule import Tuner

_PROBE_EVERY = 8  # trajectories; measuring the error costs about as much as one of them
_PROBE_TIGHTENING = 10  # the force is compared with one whose tolerance is smaller by this factor
# What the force's error may add to ΔH. Beside the ΔH of about 0.5 that the step size is tuned to, it costs about 1% of
# acceptance.
_ENERGY_ERROR = 0.12
_TIGHTEST = 1e-6  # single precision reaches no further
_LOOSEST = 1e-2  # here a solve takes its fewest steps anyway
_LARGEST_LOOSENING = 3  # in one window, since the error is only roughly proportional to the tolerance


class ForceTolerance(Tuner):
    """Sets how accurately the fermions' force is computed: as roughly as it can be without costing acceptance.

    The force needs iterative solves, which are cheaper at a looser tolerance. Their error does not bias the chain, but
    it adds to a trajectory's change of energy ΔH. This tuner measures the error against a tighter solve, takes it to
    be proportional to the tolerance, and chooses the tolerance at which it adds about 0.12 to ΔH.

    A tolerance that was given to the action is left alone. This tuner takes no arguments.
    """

    saved = ("squared_errors",)

    def __init__(self) -> None:
        self.squared_errors: list[float] = []

    def observe(self, chain: Chain) -> None:
        action = self.sampler.action
        if not action.tolerance_is_free or chain.step % _PROBE_EVERY != 0:
            return
        potential = self.sampler.potential
        phi = chain.state.phi
        q = self.sampler.metric.coordinates(phi)
        tolerance = action.tolerance
        try:
            potential.refresh(q, phi, chain.generator(self))
            rough = potential.gradient(q)
            action.tolerance = tolerance / _PROBE_TIGHTENING
            difference = potential.gradient(q) - rough
            self.squared_errors.append(float(difference.square().sum()))
        except NumericalError:
            pass  # trajectories then fail too, and are counted
        finally:
            action.tolerance = tolerance

    def retune(self, chain: Chain) -> None:
        action = self.sampler.action
        errors = self.squared_errors
        self.squared_errors = []
        if not action.tolerance_is_free:
            return
        total, count = self.pool_numbers(chain, [sum(errors), len(errors)])
        if total > 0:
            # The kicks' errors are independent, and each meets a momentum of unit variance.
            kicks = self.sampler.n_steps * self.sampler.integrator.forces_per_step
            error = self.sampler.step_size * self.sampler.n_steps * math.sqrt(total / count / kicks)
            # A few probes can miss the worst fields, so the last window may tighten. To loosen would cost acceptance.
            factor = min(_ENERGY_ERROR / error, _LARGEST_LOOSENING if chain.warming_up else 1)
            action.tolerance = min(max(action.tolerance * factor, _TIGHTEST), _LOOSEST)
