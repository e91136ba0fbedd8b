"""The mass matrix M, diagonal in Fourier space, as a change of coordinates."""

import torch
from scipy.special import chdtri
from torch import Tensor

from torch_sfm.kernel.twin import Kernel
from torch_sfm.lattice.fourier import from_modes, make_real, to_modes


class Metric:
    """The mass that HMC gives each Fourier mode of the field.

    The modes differ widely in stiffness. With equal masses, the stiffest would limit the step while the softest hardly
    moved. A mass equal to its stiffness makes every mode oscillate with the frequency 1. The mass matrix M is applied
    as a change of variables, from φ to real coordinates q with |q|² = φᵀMφ, in which every mass is 1.

    Coordinates have the shape (n_components, N, L, Ly/2 + 1, 2): the modes of a real FFT, with their real and imaginary
    parts last. They are in double precision, because the rounding of single precision has a bias, which on a large
    lattice adds up to more than a trajectory's change of energy.

    Args:
        mass: The positive mass of each mode, of shape (N, L, Ly/2 + 1). It must be the same at (ω, q) and (−ω, −q).
        pace: Each mode's speed as a share of the usual one, with the shape and the symmetry of `mass`. It matters
            only if the momentum persists: a slow mode then keeps more of it. None stands for 1 everywhere.
    """

    kernel: Kernel | None = None  # the sampler lends its own, which may draw momenta faster than torch does

    def __init__(self, mass: Tensor, pace: Tensor | None = None) -> None:
        self.mass = mass
        self.pace = torch.ones_like(mass) if pace is None else pace
        self._mixture: tuple[float, Tensor, Tensor] | None = None  # the latest persistence, and its two weights
        # A real FFT leaves out q_y < 0, so each mode counts twice, except in the planes q_y = 0 and q_y = π.
        self.multiplicity = torch.ones_like(mass[0, 0])
        self.multiplicity[1:-1] = 2
        self._scale = self.spread((self.multiplicity * mass).sqrt())
        self.field_scale = 1 / self._scale  # from q to φ̂
        self.gradient_scale = self.spread((self.multiplicity / mass).sqrt())  # from the modes of ∂S/∂φ to ∂S/∂q

    @staticmethod
    def spread(table: Tensor) -> Tensor:
        """Repeat a table for the real and the imaginary part of each mode, so that it can multiply coordinates.

        Args:
            table: A real number for each mode, of shape (N, L, Ly/2 + 1).
        """
        return torch.stack([table, table], dim=-1)

    def coordinates(self, phi: Tensor) -> Tensor:
        """Return the coordinates q of a field.

        Args:
            phi: The field, of shape (n_components, N, L, Ly).
        """
        return torch.view_as_real(to_modes(phi)).mul_(self._scale)

    def field(self, q: Tensor) -> Tensor:
        """Return the field φ that has these coordinates. This is the inverse of `coordinates`.

        Args:
            q: The coordinates, of shape (n_components, N, L, Ly/2 + 1, 2).
        """
        return from_modes(torch.view_as_complex(q * self.field_scale))

    def draw_momentum(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw a momentum p from exp(−|p|²/2), with the symmetry that the modes of a real field have.

        Args:
            like: Any coordinates. Only their shape and their device are used.
            generator: The source of the random numbers.
        """
        if self.kernel is None:
            noise = torch.randn(like.shape, generator=generator, dtype=torch.float32, device=like.device)
            return make_real(noise.double())
        return self.kernel.make_real(self.kernel.normal(like.shape, generator))

    def median_squares(self, n_components: int) -> Tensor:
        """Return for each mode the median of a fresh momentum's squared length, over all components and both parts.

        Args:
            n_components: The number of the field's components.
        """
        # chdtri(k, ½) is the median of a sum of k squared normal numbers. Where a mode is stored together with its
        # opposite, each has half of their variance. A mode that is its own opposite has no imaginary part.
        medians = torch.full_like(self.mass, chdtri(2 * n_components, 0.5), dtype=torch.float64) * self.multiplicity / 2
        # Along an axis, only 0 and π are their own opposites. An odd axis has no π.
        omega_stride, qx_stride = (size if size % 2 else size // 2 for size in self.mass.shape[:2])
        medians[::omega_stride, ::qx_stride, self.multiplicity == 1] = float(chdtri(n_components, 0.5))
        return medians.contiguous()

    def mix_momenta(self, old: Tensor, fresh: Tensor, persistence: float) -> Tensor:
        """Return a mixture of an old momentum and a fresh one, which has the same distribution as either.

        Args:
            old: The momentum that the last trajectory left.
            fresh: A momentum from `draw_momentum`. It is overwritten with the result.
            persistence: The share of `old` to keep. Each mode keeps this to the power of its `pace`.
        """
        if self._mixture is None or self._mixture[0] != persistence:
            kept = self.spread(persistence**self.pace)
            renewed = (1 - kept.square()).sqrt()
            self._mixture = (persistence, kept, renewed)
        _, kept, renewed = self._mixture
        return fresh.mul_(renewed).addcmul_(kept, old)
