"""A bias B(s) on the order s = |mean φ|, which lets a chain pass between an ordered and a disordered state.

The free energy F(s) is minus the log of the probability density of s. Two states are two minima of F, and a chain
seldom climbs the barrier between them. With B = −F added to the action, the barrier is gone. Giving each sample the
weight exp(B) then restores the model's own averages, however rough B is.

F is learnt in the warm-up, from the mean force on s. That needs no passage between the states to be right. Where the
chain has not been, mean-field theory gives the shape of the curve.
"""

import logging
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.chain.force import force_on_order
from torch_sfm.chain.rounds import round_ends, search_end
from torch_sfm.chain.state import LOG_WEIGHT
from torch_sfm.errors import NumericalError
from torch_sfm.lattice.fourier import SPACETIME
from torch_sfm.model import SpinFermionModel
from torch_sfm.theory.order_potential import FORCE_SUMS, LEAST_BARRIER, OrderPotential, mean_field_potential

log = logging.getLogger(__name__)

RECORDED = (LOG_WEIGHT, "bias_from", "bias_to")  # with each sample; the last two are the range of s that is flattened

_SHOULDER = 2.0  # F is flattened up to this height above a minimum; more would waste samples on small weights
_HIGHEST_STATE = 50.0  # a second minimum that lies higher than this has no weight to speak of, and is left alone
_CORE = 0.5  # where the action is closer than this to that at s = 0, only the field's directions shape F
_KNOTS = 24  # of the spline B(s); more would give the force wiggles that a step cannot follow


def flattened_range(potential: OrderPotential) -> tuple[float, float]:
    """Return the range of s in which F is flattened: around its minimum, and across to a second state."""
    order, free_energy = potential.order, potential.free_energy
    is_inside = free_energy <= free_energy.min() + _SHOULDER
    if well := potential.double_well(LEAST_BARRIER):
        height = abs(well.tilt) * (well.high**2 - well.low**2)  # of the less likely state, at the present r
        if height < _HIGHEST_STATE:
            balanced = free_energy + well.tilt * order**2
            is_inside |= balanced <= balanced.min() + _SHOULDER
    first, last = order[is_inside][[0, -1]]
    core = order[np.argmax(abs(potential.action) >= _CORE)]
    return float(min(max(first, core), (first + last) / 2)), float(last)


class OrderBias:
    """The bias of one chain, together with the forces from which it is learnt. It is 0 until the first round ends.

    Args:
        model: The chain's model.
    """

    def __init__(self, model: SpinFermionModel) -> None:
        self._model = model
        self._potential: OrderPotential | None = None
        self._spline: CubicSpline | None = None
        self.forget_forces()

    def forget_forces(self) -> None:
        """Keep the bias, but drop the forces behind it, which may be of another model."""
        self._pooled = np.zeros(FORCE_SUMS)  # of all chains, in the rounds that have ended
        self._recent = np.zeros(FORCE_SUMS)  # of this chain, in the present round

    def energy(self, mean: Tensor) -> float:
        """Return B for a field with this mean. Beyond its range B is constant, so the walls of F hold the chain."""
        return (
            0.0 if self._spline is None else float(self._spline(np.clip(float(mean.norm()), *self._spline.x[[0, -1]])))
        )

    def gradient(self, mean: Tensor) -> Tensor:
        """Return the gradient of `energy`. It is all in torch, so that the host need not wait for a GPU."""
        if self._spline is None:
            return torch.zeros_like(mean)
        first, last = self._spline.x[[0, -1]].tolist()
        order = mean.norm().clamp(first, last)  # the slope is 0 at both ends
        knots, coefficients = self._slope_table[0], self._slope_table[1:]
        piece = torch.bucketize(order[None], knots[1:])
        square, linear, constant = coefficients[:, piece]
        offset = order - knots[piece]
        return mean * (((square * offset + linear) * offset + constant) / order)

    def record(self, phi: Tensor) -> dict[str, float]:
        """Return the numbers that are stored with a sample."""
        ends = [0.0, 0.0] if self._spline is None else self._spline.x[[0, -1]].tolist()
        return dict(zip(RECORDED, [self.energy(phi.mean(SPACETIME)), *ends], strict=True))

    def learn(self, chain: Chain) -> None:
        """Measure the force after a trajectory of the warm-up, and renew the bias if a round has ended."""
        if 2 * chain.step > search_end(chain.warmup):  # before that, the other modes are far from equilibrium
            try:
                self._recent += force_on_order(chain, chain.generator(chain.sampler))
            except NumericalError as error:  # the weights are right with any bias
                log.debug("a force for the bias is left out: %s", error)
        if chain.step in round_ends(chain.warmup):
            recent = torch.as_tensor(self._recent, device=chain.model.device)
            self._pooled = self._pooled + chain.pool(f"{chain.step:06d}-bias", recent).cpu().numpy()
            self._recent = np.zeros_like(self._pooled)
            if self._pooled.any():
                self._flatten(mean_field_potential(self._model).corrected(self._pooled))

    def _flatten(self, potential: OrderPotential) -> None:
        """Set B to −F. Its largest value is 0, so that no weight exceeds 1."""
        self._potential = potential
        present = potential.at(self._model.r)
        knots = np.linspace(*flattened_range(present), _KNOTS)
        free_energy = np.interp(knots, present.order, present.free_energy)
        depth = np.minimum(free_energy - free_energy.min(), 2 * _HIGHEST_STATE)
        self._spline = CubicSpline(knots, -depth, bc_type="clamped")
        slope = self._spline.derivative()
        # The spline may rise above 0 between two knots, so it is lowered by its value at its highest turning point.
        turning_points = slope.roots(extrapolate=False)
        self._spline.c[-1] -= np.nanmax(self._spline(np.append(knots, turning_points)))
        self._slope_table = torch.tensor(np.vstack([knots[:-1], slope.c]), device=self._model.device)

    def state_dict(self) -> dict[str, Any]:
        potential = self._potential and vars(self._potential)
        return {"pooled": self._pooled, "recent": self._recent.copy(), "potential": potential}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what was learnt. If the chain has moved to another r since, the bias follows."""
        self._pooled, self._recent = state["pooled"], state["recent"].copy()
        self._potential = self._spline = None
        if state["potential"]:
            self._flatten(OrderPotential(**state["potential"]))
