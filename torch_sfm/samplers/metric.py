"""The mass matrix M, diagonal in Fourier space, as a change of coordinates."""

import torch
from torch import Tensor

from torch_sfm.model.lattice import from_modes, reflect, to_modes


class Metric:
    """Maps φ to real coordinates q with |q|² = φᵀMφ, in which every mass is 1.

    `mass` has the shape of a component's `to_modes`, (N, L, L/2 + 1), and must be even in (ω, q). So has
    `pace`, each mode's speed as a share of the usual. A slow mode keeps more of its momentum.

    Coordinates have the shape (n_components, N, L, L/2 + 1, 2), and are in double precision: the rounding
    of single precision has a bias, which at large sizes adds up to more than ΔH itself.
    """

    def __init__(self, mass: Tensor, pace: Tensor | None = None) -> None:
        self.mass, self.pace = mass, torch.ones_like(mass) if pace is None else pace
        self._mixture: tuple[float, Tensor, Tensor] | None = None
        # A mode stands for its conjugate too, except in the first and last planes.
        self.multiplicity = torch.ones_like(mass[0, 0])
        self.multiplicity[1:-1] = 2
        self._scale = self.spread((self.multiplicity * mass).sqrt())
        self.field_scale = 1 / self._scale  # from q to φ̂
        self.gradient_scale = self.spread((self.multiplicity / mass).sqrt())  # from the modes of ∂S/∂φ to ∂S/∂q

    @staticmethod
    def spread(table: Tensor) -> Tensor:
        """A table over modes, in the shape that multiplies coordinates."""
        return torch.stack([table, table], dim=-1)

    def coordinates(self, phi: Tensor) -> Tensor:
        return torch.view_as_real(to_modes(phi)).mul_(self._scale)

    def field(self, q: Tensor) -> Tensor:
        return from_modes(torch.view_as_complex(q * self.field_scale))

    def draw_momentum(self, like: Tensor, generator: torch.Generator) -> Tensor:
        p = torch.randn(like.shape, generator=generator, dtype=torch.float32, device=like.device).double()
        for plane in (0, -1):  # these hold both of each conjugate pair
            modes = torch.view_as_complex(p)[..., plane]
            modes.copy_((modes + reflect(reflect(modes, -1), -2).conj()) / 2)
        return p

    def mix_momenta(self, old: Tensor, fresh: Tensor, persistence: float) -> Tensor:
        """Keep the share persistence^pace of the old one. `fresh` is overwritten."""
        if self._mixture is None or self._mixture[0] != persistence:
            kept = self.spread(persistence**self.pace)
            self._mixture = persistence, kept, (1 - kept.square()).sqrt()
        _, kept, renewed = self._mixture
        return fresh.mul_(renewed).addcmul_(kept, old)
