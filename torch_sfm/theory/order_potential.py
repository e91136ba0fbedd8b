"""The free energy of the order, in mean-field theory.

The order s is the length of the field's mean over all sites and slices. On each field, χ(0,0) = β L Ly s². Mean-field
theory leaves out all other modes. They mostly act as a shift of r, so its curve is a good first guess of the true one.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, isotonic_regression
from scipy.special import logsumexp, softmax

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.kernel_vertex import KernelVertex
from torch_sfm.replaceable import cached_if_frozen
from torch_sfm.theory.mean_field import LARGEST_FIELD, uniform_action, unlike_signs

LEAST_BARRIER = 0.5  # a lower one between two minima of the free energy holds no chain back

_SMALLEST_ORDER = 1e-4  # even the disordered state of a very large lattice has more
_FINE_POINTS = 3000  # of the table; they lie less than half a percent apart
_SMALLEST_COMPUTED = 2e-3  # below this order the action is quadratic
_COMPUTED_POINTS = 40  # each takes a sum over the lattice; a spline joins them
_LARGEST_SHIFT = 1e9  # of r, in a search
_LOG_ORDERS = np.arange(-9.0, 4.6, 0.04)  # measured forces are summed at the nearest of these values of log s
_SMOOTHING = 0.1  # the reach in log s of the forces that set the stiffness beyond the measured range
FORCE_SUMS = (2, len(_LOG_ORDERS))  # the shape of those sums


def extent(model: SpinFermionModel) -> float:
    """Return β L Ly, the lattice's volume in space and imaginary time."""
    return model.beta * model.lattice.n_sites


class DoubleWell(NamedTuple):
    """Two minima of a free energy, at the r where they are equally deep.

    Attributes:
        low: The order of the first minimum, which is the disordered state.
        top: The order at the top of the barrier between them.
        high: The order of the second minimum, which is the ordered state.
        barrier: The height of that top above the minima.
        tilt: The multiple of s² that must be added to the free energy to make them equally deep.
    """

    low: float
    top: float
    high: float
    barrier: float
    tilt: float


def nearest_double_well(order: np.ndarray, free_energy: np.ndarray, least_barrier: float) -> DoubleWell | None:
    """Return the double well that the smallest change of r makes of a free energy, or None if no change makes one.

    A change of r adds a multiple of s². So two minima can only be made of a stretch that is not convex in s². This is
    Maxwell's construction: the curve is compared with the highest convex one that lies below it.

    Args:
        order: Rising values of s.
        free_energy: Minus the log of the probability density at each.
        least_barrier: A well with a lower barrier does not count.
    """
    steps = np.diff(order**2)
    slopes = np.diff(free_energy) / steps
    convex = isotonic_regression(slopes, weights=steps)  # the closest slopes that never fall
    excess = np.concatenate([[0], np.cumsum((slopes - convex.x) * steps)])
    wells = []
    for low, high in pairwise(convex.blocks):  # the convex curve is straight between these
        if high > low + 1:
            top = low + int(excess[low:high].argmax())
            numbers = order[low], order[top], order[high], excess[top], -convex.x[low]
            wells.append(DoubleWell(*map(float, numbers)))
    return min((well for well in wells if well.barrier > least_barrier), key=lambda well: abs(well.tilt), default=None)


@dataclass(frozen=True)
class OrderPotential:
    """The action of a uniform field, as a table over the order.

    Args:
        order: The values of s. They rise by a constant factor.
        action: The action at each, less that at s = 0.
        r: The r at which it holds.
        extent: β L Ly.
        n_components: The number of components of the field.
    """

    order: np.ndarray
    action: np.ndarray
    r: float
    extent: float
    n_components: int

    @classmethod
    def of(cls, model: SpinFermionModel) -> Self:
        """Return the potential of a model in mean-field theory. `mean_field_potential` keeps it for a frozen one."""
        # The table ends where the vertex outgrows what one time slice can describe.
        coupling = float(KernelVertex(model).site_couplings().abs().max())
        largest = min(LARGEST_FIELD, model.slices.largest_step_energy / coupling) if coupling else LARGEST_FIELD
        computed = np.geomspace(min(_SMALLEST_COMPUTED, largest / 100), largest, _COMPUTED_POINTS)
        action = uniform_action(model)
        by_sign = np.array([[action(sign * size) for size in computed] for sign in unlike_signs(model)]) - action(0)
        # An order s has the mean of the weights of both signs.
        stiffness = -logsumexp(-by_sign, axis=0, b=1 / len(by_sign)) / computed**2
        is_finite = np.isfinite(stiffness)
        computed, stiffness = computed[is_finite], stiffness[is_finite]
        order = np.geomspace(min(_SMALLEST_ORDER, computed[0]), computed[-1], _FINE_POINTS)
        between = CubicSpline(computed, stiffness)(np.maximum(order, computed[0]))
        return cls(order, between * order**2, model.r, extent(model), model.n_components)

    def excess_force(self, order: float, virial: float) -> np.ndarray:
        """Return one field's share of the sums that `corrected` takes, from its s and its virial s · ∂S/∂s.

        They are the virial's excess over that of this potential, and s². Both are put at the nearest value of log s.
        """
        sums = np.zeros(FORCE_SUMS)
        expected = order * np.interp(order, self.order, np.gradient(self.action, self.order))
        sums[:, abs(_LOG_ORDERS - np.log(order)).argmin()] = virial - expected, order**2
        return sums

    def corrected(self, sums: np.ndarray) -> Self:
        """Return the potential with a stiffness added at each s, which explains the `excess_force` measured near it.

        The true potential's slope is the mean of ∂S/∂s at fixed s. So unlike a histogram of s, this is right wherever
        a chain has been, even if s has not had the time to reach its equilibrium.
        """
        is_measured = sums[1] > 0
        (excess, squares), logs = sums[:, is_measured], _LOG_ORDERS[is_measured]
        # Each value of s speaks for itself. In an average, those where the chain has stayed would drown their
        # neighbours, and an error that holds the chain there would never be mended. Only the two ends are averaged.
        nearness = np.exp(-abs(logs[[0, -1], None] - logs) / _SMOOTHING)
        below, above = nearness @ excess / (nearness @ squares)
        stiffness = np.interp(np.log(self.order), logs, excess / squares, left=below, right=above)
        added = cumulative_trapezoid(stiffness * self.order, self.order, initial=0)
        return replace(self, action=self.action + added)

    def at(self, r: float) -> Self:
        """Return the potential at another r."""
        return replace(self, action=self.action + self.extent * (r - self.r) / 2 * self.order**2, r=r)

    @property
    def free_energy(self) -> np.ndarray:
        """Minus the log of the probability density of s. It counts the directions in which the field can point."""
        return self.action - (self.n_components - 1) * np.log(self.order)

    def probabilities(self, within: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the probability of each point of the table, or of each of those `within` a part of it."""
        return np.asarray(softmax((np.log(self.order) - self.free_energy)[within]))  # the spacing grows with s

    def r_for(self, chi: float, within: np.ndarray | slice = slice(None)) -> float:
        """Return the r at which χ(0,0) has this mean, over the whole table or `within` a part of it."""
        chis = self.extent * self.order[within] ** 2
        reachable = np.clip(chi, chis[1], chis[-2])

        def miss(stretched: float) -> float:
            return float(np.log(self.at(self.r + np.sinh(stretched)).probabilities(within) @ chis / reachable))

        # The search is over the asinh of the shift, so that it is quick for small and for large ones.
        limit = np.arcsinh(_LARGEST_SHIFT)
        if miss(-limit) * miss(limit) > 0:
            return self.r
        return self.r + float(np.sinh(brentq(miss, -limit, limit, xtol=1e-7)))

    def double_well(self, least_barrier: float) -> DoubleWell | None:
        """Return the `nearest_double_well` of the free energy."""
        return nearest_double_well(self.order, self.free_energy, least_barrier)


@cached_if_frozen
def mean_field_potential(model: SpinFermionModel) -> OrderPotential:
    return OrderPotential.of(model)
