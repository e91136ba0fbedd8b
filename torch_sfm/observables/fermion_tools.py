"""What the observables that solve for fermions share."""

import torch
from torch import Tensor

from torch_sfm.chain import Observable
from torch_sfm.errors import require
from torch_sfm.fermions import Propagator
from torch_sfm.model import SpinFermionModel


def phase_noise(model: SpinFermionModel, generator: torch.Generator) -> Tensor:
    """One of 1, i, −1, −i for each band, spin and wave. What is diagonal on the waves then has no noise."""
    shape = (2, 2, *model.lattice_shape)
    phases = torch.tensor([1, 1j, -1, -1j], dtype=model.dtype.to_complex(), device=model.device)
    return phases[torch.randint(4, shape, generator=generator, device=model.device)]


def solve_by_band(propagator: Propagator, source: Tensor) -> tuple[Tensor, Tensor]:
    """D⁻¹ source without the blocks between the bands, and with them.

    Those blocks are odd in V. They add nothing to a trace within the bands, but most of its noise.
    """
    empty = torch.zeros_like(source[0])
    from_x, from_y = (propagator.solve(torch.stack(part)) for part in ((source[0], empty), (empty, source[1])))
    return torch.stack([from_x[0], from_y[1]]), from_x.add_(from_y)


class StochasticObservable(Observable):
    """One that averages over `noise_vectors` solves of D, each to the relative residual `tolerance`."""

    def __init__(self, every: int, noise_vectors: int, tolerance: float) -> None:
        super().__init__(every)
        require(noise_vectors >= 1, f"noise_vectors is {noise_vectors}: it must be 1 or more")
        require(0 < tolerance < 1, f"tolerance is {tolerance:g}: it must lie between 0 and 1")
        self.noise_vectors, self.tolerance = noise_vectors, tolerance
