"""The one-loop susceptibility of the lattice action. It needs no run, and leaves u out."""

from dataclasses import dataclass

import numpy as np

from torch_sfm.lattice.fourier import SPACETIME, fold
from torch_sfm.model import SpinFermionModel
from torch_sfm.theory.one_loop import boson_precision, critical_r


@dataclass(frozen=True)
class OneLoop:
    """The results of a model at one loop.

    Args:
        inverse_chi: χ⁻¹ over ω ≥ 0, qx ≥ 0 and qy ≥ 0. It is negative where one loop predicts order.
        critical_r: The r at which χ⁻¹(0,0) vanishes, at the model's own size and temperature.
    """

    inverse_chi: np.ndarray
    critical_r: float


def one_loop(model: SpinFermionModel) -> OneLoop:
    """Return χ⁻¹(ω,q) and the critical r at one loop, which is the random-phase approximation. It needs no run.

    The result has two attributes. `inverse_chi` is an array over ω ≥ 0, qx ≥ 0 and qy ≥ 0, and `critical_r` is the r
    at which χ⁻¹(0,0) vanishes.

    Args:
        model: The model, on its own lattice and at its own temperature. Its quartic coupling u is left out.

    Examples:
        >>> from torch_sfm import SpinFermionModel
        >>> from torch_sfm.analysis import one_loop
        >>> model = SpinFermionModel(L=4, beta=0.4, r=1.26)
        >>> result = one_loop(model)
        >>> result.inverse_chi.shape
        (3, 3, 3)
        >>> result.critical_r < model.r  # so one loop predicts no order at this high temperature
        True
    """
    precision = boson_precision(model)  # 1/⟨|φ̂|²⟩ of one component
    inverse_chi = fold(precision, SPACETIME).cpu().numpy() / (model.n_components * model.dtau)
    return OneLoop(inverse_chi, critical_r(model, precision))
