"""Over which symmetries of the square an analysis may average χ(ω,q).

The paper's bands have the swap of x and y only up to the time step's error, and a twist breaks the reflections only
slightly. Averaging over those costs little, and lessens the noise. So a symmetry is used if it nearly holds at one
loop.
"""

from typing import NamedTuple

from torch import Tensor

from torch_sfm.lattice.fourier import SPACETIME, fold, reflect
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.theory.one_loop import boson_precision

_NEARLY = 0.03  # the most by which averaging may move χ⁻¹(0,q) − χ⁻¹(0,0) at any q, as a share of it


def non_negative_half(table: Tensor, axis: int, is_symmetric: bool) -> Tensor:
    """Keep q ≥ 0 along one axis in FFT order. If the table is symmetric along it, average q and −q."""
    return fold(table, (axis,)) if is_symmetric else table.narrow(axis, 0, table.shape[axis] // 2 + 1)


class Symmetries(NamedTuple):
    """The symmetries that hold, or nearly hold.

    Attributes:
        time: The reflection of ω.
        mirrors: Those of qx and of qy, each by itself.
        swap: The exchange of qx and qy.
    """

    time: bool
    mirrors: bool
    swap: bool

    def quarter(self, table: Tensor, axes: tuple[int, ...] = SPACETIME) -> Tensor:
        """Keep ω ≥ 0, qx ≥ 0 and qy ≥ 0 along these `axes`, and average over those reflections that hold."""
        for axis in axes:
            table = non_negative_half(table, axis, self.time if axis == SPACETIME[0] else self.mirrors)
        return table


def near_symmetries(model: SpinFermionModel, precision: Tensor | None = None) -> Symmetries:
    """Return a model's symmetries. `precision` is its `boson_precision`, if that is at hand."""
    static = (boson_precision(model) if precision is None else precision)[0]
    rise = static - static[0, 0]
    # One loop cannot see the shape of a map, and the analysis does not run a user's code. Random disorder has no shape.
    is_known = not model.is_customised and not any(model.settings[key] for key in MAP_KEYS)

    def nearly_holds(table: Tensor, image: Tensor) -> bool:
        return is_known and bool(((table - image).abs() / 2 <= _NEARLY * table.abs()).all())

    mirrors = bool(model.mirror_axes) or nearly_holds(rise, reflect(rise, -1))
    kept = Symmetries(True, mirrors, False).quarter(rise, SPACETIME[1:])
    return Symmetries(model.is_reversible, mirrors, model.lattice.has_swap and nearly_holds(kept, kept.T))
