"""The one-loop (RPA) susceptibility of the lattice action. It needs no run, and leaves u out."""

from dataclasses import dataclass

import numpy as np

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import SPACETIME, fold
from torch_sfm.model.one_loop import boson_precision


@dataclass(frozen=True)
class OneLoop:
    inverse_chi: np.ndarray  # over ω ≥ 0, qx ≥ 0 and qy ≥ 0; it is negative where one loop orders
    critical_r: float  # where χ⁻¹(0,0) vanishes, at the model's size and temperature


def one_loop(model: SpinFermionModel) -> OneLoop:
    """χ⁻¹(ω,q) and the critical r, at one loop."""
    half = fold(boson_precision(model), SPACETIME).cpu().numpy()
    return OneLoop(half / (model.n_components * model.dtau), model.r - float(half[0, 0, 0]) / model.dtau)
