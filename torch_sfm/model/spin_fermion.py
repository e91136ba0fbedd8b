"""The lattice action. docs/conventions.md gives its formulas."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sfm.errors import require
from torch_sfm.model.bands import read_bands
from torch_sfm.model.lattice import SPACETIME, momenta


def spin_product(vector: Tensor, psi: Tensor) -> Tensor:
    """(vector · σ) ψ, with spin on the fourth axis from the end."""
    up, down = psi.unbind(-4)
    raising = torch.complex(vector[0], vector[1])
    return torch.stack([vector[2] * up + raising.conj() * down, raising * up - vector[2] * down], dim=-4)


def spin_bilinear(left: Tensor, right: Tensor) -> Tensor:
    """Re left† σ right at every site: the gradient of Re left†·spin_product(vector, right)."""
    (left_up, left_down), (up, down) = left.conj().unbind(-4), right.unbind(-4)
    raised, lowered = left_up * down, left_down * up
    return torch.stack([(raised + lowered).real, (raised - lowered).imag, (left_up * up - left_down * down).real])


class SpinFermionModel(nn.Module):
    """Two bands of fermions coupled to an antiferromagnetic order parameter, with weight exp(−S_B) det D^Nf.

    `phi` is real, of shape (n_components, N, L, L). `psi` is complex, of shape (2, 2, N, L, L): band, spin,
    τ, x, y. The module's precision is that of the fermion solves.

    `bands` is v1 to v5, or {"x": {"hoppings": {(dx, dy): t, …}, "mu": μ}, "y": …}.
    """

    _placement: Tensor

    def __init__(
        self,
        L: int = 20,
        beta: float = 20.0,
        bands: str | dict[str, Any] = "v5",
        r: float = 1.26,
        u: float = 0.0,
        c: float = 3.0,
        g: float = 0.7 * math.sqrt(2),
        dtau: float = 0.1,
        n_flavors: int = 2,
        n_components: int = 3,
    ) -> None:
        super().__init__()
        self.L, self.beta, self.r, self.u = L, float(beta), float(r), float(u)
        self.c, self.g, self.dtau = float(c), float(g), float(dtau)
        self.n_flavors, self.n_components = n_flavors, n_components
        self._check()
        self.n_slices = round(beta / dtau)
        self.bands, self.band_pair = read_bands(bands)
        # Tables are made afresh from doubles, since .double() cannot undo a rounding. So this
        # empty buffer is all that .to() has to move.
        self.register_buffer("_placement", torch.empty(0), persistent=False)

    def _check(self) -> None:
        for name in ("beta", "r", "u", "c", "g", "dtau"):
            require(math.isfinite(getattr(self, name)), f"model.{name} must be a finite number")
        for name in ("beta", "c", "dtau"):
            require(getattr(self, name) > 0, f"model.{name} is {getattr(self, name):g}: it must be positive")
        require(
            isinstance(self.L, Integral) and self.L >= 4 and self.L % 2 == 0,
            f"model.L is {self.L}: it must be even and at least 4, so that Q = (π, π) fits the lattice",
        )
        slices = self.beta / self.dtau
        require(
            1.5 < slices < 1e15 and math.isclose(slices, round(slices), rel_tol=1e-9),
            f"model.beta is {self.beta:g}: it must be a whole multiple of model.dtau = {self.dtau:g}, "
            "and at least twice it",
        )
        require(self.u >= 0, f"model.u is {self.u:g}: it must not be negative, or the weight has no norm")
        require(
            self.r > 0 or self.u > 0,
            f"model.r is {self.r:g} with model.u = 0: the weight cannot be normalised; make one of them positive",
        )
        require(
            isinstance(self.n_flavors, Integral) and self.n_flavors >= 1,
            f"model.n_flavors is {self.n_flavors}: it must be a whole number, 1 or more",
        )
        require(self.n_components in (1, 2, 3), f"model.n_components is {self.n_components}: use 1, 2 or 3")

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this model again."""
        names = ("L", "beta", "bands", "r", "u", "c", "g", "dtau", "n_flavors", "n_components")
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings.items())

    @property
    def device(self) -> torch.device:
        return self._placement.device

    @property
    def dtype(self) -> torch.dtype:
        return self._placement.dtype

    @property
    def lattice_shape(self) -> tuple[int, int, int]:
        return self.n_slices, self.L, self.L

    @property
    def field_shape(self) -> tuple[int, int, int, int]:
        return self.n_components, *self.lattice_shape

    @property
    def coupling(self) -> float:
        """V = coupling · (−1)^(x+y) φ·σ."""
        return self.dtau * self.g / math.sqrt(self.n_flavors)

    @property
    def mirror_axes(self) -> tuple[int, ...]:
        """The axes of space, counted from the end, whose reflection is a symmetry."""
        return (-2, -1) if all(band.is_mirror_symmetric for band in self.band_pair) else ()

    @property
    def spin_axes(self) -> slice:
        """Which of σx, σy, σz the field's components couple to."""
        return slice(2, 3) if self.n_components == 1 else slice(0, self.n_components)

    def spin_vector(self, phi: Tensor) -> Tensor:
        """φ with all three components, those it lacks being zero."""
        if self.n_components == 3:
            return phi
        return nn.functional.pad(phi, (0, 0, 0, 0, 0, 0, self.spin_axes.start, 3 - self.spin_axes.stop))

    def _tensor(self, table: np.ndarray) -> Tensor:
        return torch.as_tensor(table, device=self.device)

    def band_energies(self) -> Tensor:
        """ε(k), of shape (2, L, L), in double precision."""
        k = momenta(self.L)
        return self._tensor(np.array([band.energy(k[:, None], k) for band in self.band_pair]))

    def shift_eigenvalues(self) -> Tensor:
        """exp(iθ) for the antiperiodic shift τ → τ+1, of shape (N, 1, 1), in double precision."""
        theta = momenta(self.n_slices) + np.pi / self.n_slices
        return self._tensor(np.exp(1j * theta)[:, None, None])

    def kinetic_eigenvalues(self) -> Tensor:
        """K on the waves exp(iθτ + ik·r), of shape (2, N, L, L), in double precision."""
        return self.shift_eigenvalues() - 1 + self.dtau * self.band_energies()[:, None]

    def stagger(self) -> Tensor:
        """(−1)^(x+y)."""
        sign = (-1.0) ** np.arange(self.L)
        return self._tensor(np.outer(sign, sign)).to(self.dtype)

    def boson_eigenvalues(self) -> Tensor:
        """The quadratic part of S_B is ½ Σ eigenvalue · |φ̂|². Of shape (N, L, L), in double precision."""
        time, space = (2 - 2 * np.cos(momenta(size)) for size in (self.n_slices, self.L))
        table = time[:, None, None] / (self.c * self.dtau) ** 2 + space[:, None] + space + self.r
        return self._tensor(self.dtau * table)

    def _apply_matrix(self, phi: Tensor, psi: Tensor, kinetic: Tensor) -> Tensor:
        require(
            phi.shape == self.field_shape and psi.shape[-5:] == (2, 2, *self.lattice_shape),
            f"phi must have shape {self.field_shape} and psi {(2, 2, *self.lattice_shape)}, "
            f"not {tuple(phi.shape)} and {tuple(psi.shape)}",
        )
        dtype = torch.promote_types(self.dtype.to_complex(), psi.dtype)
        twist = self._tensor(np.exp(1j * np.pi * np.arange(self.n_slices) / self.n_slices)).to(dtype)
        twist = twist[:, None, None]
        waves = torch.fft.fftn(psi * twist.conj(), dim=SPACETIME)
        free = twist * torch.fft.ifftn(kinetic[:, None].to(dtype) * waves, dim=SPACETIME)
        return free + spin_product(self.coupling * (self.stagger() * self.spin_vector(phi)), psi.flip(-5))

    def D(self, phi: Tensor, psi: Tensor) -> Tensor:
        """The fermion matrix of one flavor, applied to `psi`."""
        return self._apply_matrix(phi, psi, self.kinetic_eigenvalues())

    def D_dagger(self, phi: Tensor, psi: Tensor) -> Tensor:
        return self._apply_matrix(phi, psi, self.kinetic_eigenvalues().conj())

    def forward(self, phi: Tensor, psi: Tensor) -> Tensor:
        return self.D(phi, psi)

    def boson_action(self, phi: Tensor) -> Tensor:
        """S_B, summed in double precision."""
        require(phi.shape == self.field_shape, f"phi must have shape {self.field_shape}, not {tuple(phi.shape)}")
        phi = phi.double()
        time, x, y = ((phi.roll(-1, axis) - phi).square().sum() for axis in SPACETIME)
        quadratic = time / (self.c * self.dtau) ** 2 + x + y + self.r * phi.square().sum()
        return self.dtau * quadratic / 2 + self.quartic_action(phi)

    def quartic_action(self, phi: Tensor) -> Tensor:
        return self.dtau * self.u / 4 * phi.square().sum(0).square().sum()

    def quartic_gradient(self, phi: Tensor) -> Tensor:
        return self.dtau * self.u * phi.square().sum(0) * phi
