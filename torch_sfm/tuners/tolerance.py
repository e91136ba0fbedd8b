"""A tuner for the tolerance of the force's solves."""

import math

from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError
from torch_sfm.tuners.schedule import Tuner

_PROBE_EVERY = 8  # trajectories; a probe costs about one
_ENERGY_ERROR = 0.12  # beside the ΔH of about 0.5 that the step size is tuned to, it costs about 1% of acceptance
_RANGE = (1e-6, 1e-2)  # from what single precision reaches to where a solve takes its fewest steps anyway
_LARGEST_LOOSENING = 3  # in one window, since the error is only roughly proportional to the tolerance


class ForceTolerance(Tuner):
    """The loosest tolerance at which the force's error adds little to ΔH. One given by the user is left alone.

    That error is measured against a tighter solve, and is taken to be proportional to the tolerance.
    """

    saved = ("squared_errors",)

    def __init__(self) -> None:
        self.squared_errors: list[float] = []

    def observe(self, chain: Chain) -> None:
        action, potential, phi = self.sampler.action, self.sampler.potential, chain.state.phi
        if not action.tolerance_is_free or chain.step % _PROBE_EVERY:
            return
        q, tolerance = self.sampler.metric.coordinates(phi), action.tolerance
        potential.refresh(q, phi, chain.generator(self))
        try:
            rough = potential.gradient(q)
            action.tolerance = tolerance / 10
            self.squared_errors.append(float((potential.gradient(q) - rough).square().sum()))
        except NumericalError:
            pass  # trajectories then fail too, and are counted
        finally:
            action.tolerance = tolerance

    def retune(self, chain: Chain) -> None:
        action, errors, self.squared_errors = self.sampler.action, self.squared_errors, []
        if not action.tolerance_is_free:
            return
        total, count = self.pool_numbers(chain, [sum(errors), len(errors)])
        if total > 0:
            # The kicks' errors are independent, and each meets a momentum of unit variance.
            kicks = self.sampler.n_steps * self.sampler.integrator.forces_per_step
            error = self.sampler.step_size * self.sampler.n_steps * math.sqrt(total / count / kicks)
            # A few probes can miss the worst fields, so the last window may tighten. To loosen would cost acceptance.
            factor = min(_ENERGY_ERROR / error, _LARGEST_LOOSENING if chain.warming_up else 1)
            action.tolerance = min(max(action.tolerance * factor, _RANGE[0]), _RANGE[1])
