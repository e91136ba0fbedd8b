"""The lattice action. docs/conventions.md gives its formulas."""

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sfm.arguments import RemembersArguments
from torch_sfm.errors import require
from torch_sfm.model import symmetry
from torch_sfm.model.bands import read_bands
from torch_sfm.model.lattice import SPACETIME, momenta, squared_modulus
from torch_sfm.model.maps import MAP_KEYS, lowest_boson_level, read_disorder, read_map, whole_map
from torch_sfm.model.slicing import SLICINGS, ExponentialSlicing, SlicingName
from torch_sfm.model.spin import spin_product
from torch_sfm.model.twist import read_twist, twisted_momenta

# What a subclass may override without changing the weight.
_NOT_PHYSICS = ("settings", "extra_repr", "forward", "is_customised")


class SpinFermionModel(RemembersArguments, nn.Module):
    """Two bands of fermions coupled to an antiferromagnetic order parameter, with weight exp(−S_B) |det D|^Nf.

    The field `phi` is real, of shape (n_components, N, L, L). A spinor `psi` is complex, of shape (2, 2, N, L, L):
    band, spin, τ, x, y. The module's precision is that of the fermion solves.

    A model is three things, and everything else asks it for them: the table `kinetic_eigenvalues`, the map
    `vertex_field` and the function `boson_action`. A subclass may override the last two with any smooth torch code.

    Args:
        L: The number of sites along x and along y. It must be even.
        beta: The inverse temperature.
        bands: v1 to v5, or {"x": {"hoppings": {(dx, dy): t, …}, "mu": μ}, "y": …}.
        r: The boson's squared mass. Lowering it drives the order.
        u: The strength of the boson's φ⁴ term.
        c: The boson's velocity.
        g: The coupling between the boson and the fermions' spin.
        dtau: The time step Δτ. There are N = beta / dtau slices.
        n_flavors: The number Nf of copies of the fermions.
        n_components: 3 for Heisenberg order, 2 for an easy plane, and 1 for Ising order.
        slicing: "linear" is the paper's, with an error of order Δτ. "exponential" has one of order Δτ².
        twist: The phases of the fermions' boundaries along x and y, in units of π.
        g_map: What is added to g on each site: L rows of L numbers, an array, or the path of a .npy or .csv file.
        r_map: The same for r.
        disorder: {"g": σ, "r": σ, "seed": n} adds normal numbers of these widths to g and r on each site.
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
        slicing: SlicingName = "linear",
        twist: Sequence[float] = (0.0, 0.0),
        g_map: Any = None,
        r_map: Any = None,
        disorder: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.L, self.beta, self.r, self.u = L, float(beta), float(r), float(u)
        self.c, self.g, self.dtau = float(c), float(g), float(dtau)
        self.n_flavors, self.n_components = n_flavors, n_components
        self.slicing = slicing
        self._check()
        self.L, self.n_flavors, self.n_components = int(L), int(n_flavors), int(n_components)  # they may be numpy's
        self.slices = SLICINGS[slicing]
        self.n_slices = round(self.beta / self.dtau)
        self.bands, self.band_pair = read_bands(bands)
        self.twist = read_twist(twist, n_flavors)
        self.disorder = read_disorder(disorder)
        self._given_maps = {"g_map": read_map(g_map, L, "model.g_map"), "r_map": read_map(r_map, L, "model.r_map")}
        # These arrays hold the disorder too, and are None if there is neither.
        self.g_map: np.ndarray | None = whole_map("g", self._given_maps["g_map"], self.disorder, L)
        self.r_map: np.ndarray | None = whole_map("r", self._given_maps["r_map"], self.disorder, L)
        self._check_norm()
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
            isinstance(self.n_flavors, Integral) and self.n_flavors >= 1,
            f"model.n_flavors is {self.n_flavors}: it must be a whole number, 1 or more",
        )
        require(self.n_components in (1, 2, 3), f"model.n_components is {self.n_components}: use 1, 2 or 3")
        require(
            isinstance(self.slicing, str) and self.slicing in SLICINGS,
            f"model.slicing is {self.slicing!r}: use {' or '.join(SLICINGS)}",
        )

    def _check_norm(self) -> None:
        if self.u > 0 or self.overrides("boson_action", "local_action", "quartic_action", "boson_eigenvalues"):
            return
        if self.r_map is None:
            require(
                self.r > 0,
                f"model.r is {self.r:g} with model.u = 0: the weight cannot be normalised; make one of them positive",
            )
        elif (masses := self.r + self.r_map).min() <= 0:
            require(
                lowest_boson_level(masses) > 0,
                f"model.r_map or model.disorder.r lowers r to {masses.min():.3g} with model.u = 0, so far that the "
                "weight cannot be normalised: raise model.r, or make model.u positive",
            )

    def overrides(self, *names: str) -> bool:
        """Whether a subclass, or this very object, has replaced any of these methods."""
        return any(
            name in self.__dict__ or getattr(type(self), name) is not getattr(SpinFermionModel, name) for name in names
        )

    @property
    def is_customised(self) -> bool:
        """Whether anything that bears on the weight has been replaced."""
        members = vars(SpinFermionModel)
        return self.overrides(*(name for name in members if not name.startswith("_") and name not in _NOT_PHYSICS))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this model again, as plain data."""
        names = ("L", "beta", "bands", "r", "u", "c", "g", "dtau", "n_flavors", "n_components", "slicing", "twist")
        return {name: getattr(self, name) for name in names} | self._given_maps | {"disorder": self.disorder}

    def extra_repr(self) -> str:
        usual = {"slicing": "linear", "twist": [0, 0]}
        shown = {name: value for name, value in self.settings.items() if value not in (None, usual.get(name))}
        return ", ".join(f"{name}={'[…]' if name in MAP_KEYS else repr(value)}" for name, value in shown.items())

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
        """The factor between φ and the vertex field, where there is no `g_map`."""
        return self.dtau * self.g / math.sqrt(self.n_flavors)

    @cached_property
    def _symmetries(self) -> tuple[bool, bool]:
        return symmetry.has_mirrors(self), symmetry.is_reversible(self)

    @property
    def is_reversible(self) -> bool:
        """Whether the reflection of τ is a symmetry."""
        return self._symmetries[1]

    @property
    def mirror_axes(self) -> tuple[int, ...]:
        """The axes of space, counted from the end, whose reflection is a symmetry."""
        return (-2, -1) if self._symmetries[0] else ()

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

    def fermion_momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """kx and ky in FFT order, with the twist."""
        return twisted_momenta(self.L, self.twist)

    def band_energies(self) -> Tensor:
        """ε(k), of shape (2, L, L), in double precision."""
        kx, ky = self.fermion_momenta()
        return self._tensor(np.array([band.energy(kx[:, None], ky) for band in self.band_pair]))

    def shift_eigenvalues(self) -> Tensor:
        """exp(iθ) for the antiperiodic shift τ → τ+1, of shape (N, 1, 1), in double precision."""
        theta = momenta(self.n_slices) + np.pi / self.n_slices
        return self._tensor(np.exp(1j * theta)[:, None, None])

    def kinetic_eigenvalues(self) -> Tensor:
        """K on the waves exp(iθτ + ik·r), of shape (2, N, L, L), in double precision."""
        return self.slices.kinetic(self.shift_eigenvalues(), self.dtau * self.band_energies()[:, None])

    def free_slice(self) -> Tensor:
        """One time slice with no coupling, of shape (2, 1, L, L), in double precision."""
        return self.slices.free_slice(self.dtau * self.band_energies()[:, None])

    def free_propagator(self) -> Tensor:
        """D⁻¹ on the waves with no coupling, of shape (2, N, L, L), in double precision."""
        return 1 / (self.shift_eigenvalues() - self.free_slice())

    def stagger(self) -> Tensor:
        """(−1)^(x+y)."""
        sign = (-1.0) ** np.arange(self.L)
        return self._tensor(np.outer(sign, sign)).to(self.dtype)

    def boson_eigenvalues(self) -> Tensor:
        """The part of S_B that is diagonal in Fourier space is ½ Σ eigenvalue · |φ̂|². Of shape (N, L, L)."""
        time, space = (2 - 2 * np.cos(momenta(size)) for size in (self.n_slices, self.L))
        table = time[:, None, None] / (self.c * self.dtau) ** 2 + space[:, None] + space + self.r
        return self._tensor(self.dtau * table)

    def vertex_field(self, phi: Tensor) -> Tensor:
        """The vectors v of the vertex V = (−1)^(x+y) v·σ, with the shape and the precision of `phi`."""
        if self.g_map is None:
            return self.coupling * phi
        return phi.new_tensor(self.coupling + self.dtau / math.sqrt(self.n_flavors) * self.g_map) * phi

    def apply_table(self, table: Tensor, psi: Tensor) -> Tensor:
        """Multiply a spinor in real space by a table over band, θ and k, on the waves exp(iθτ + ik·r)."""
        dtype = torch.promote_types(self.dtype.to_complex(), psi.dtype)
        phases = self._tensor(np.exp(1j * np.pi * np.arange(self.n_slices) / self.n_slices)).to(dtype)[:, None, None]
        waves = torch.fft.fftn(psi * phases.conj(), dim=SPACETIME)
        return phases * torch.fft.ifftn(table[:, None].to(dtype) * waves, dim=SPACETIME)

    def apply_vertex(self, vectors: Tensor, psi: Tensor) -> Tensor:
        """Multiply a spinor in real space by (−1)^(x+y) vectors·σ, and swap its bands."""
        return spin_product(self.stagger() * self.spin_vector(vectors), psi.flip(-5))

    def _apply_matrix(self, phi: Tensor, psi: Tensor, dagger: bool) -> Tensor:
        require(
            phi.shape == self.field_shape and psi.shape[-5:] == (2, 2, *self.lattice_shape),
            f"phi must have shape {self.field_shape} and psi {(2, 2, *self.lattice_shape)}, "
            f"not {tuple(phi.shape)} and {tuple(psi.shape)}",
        )
        vertex = self.vertex_field(phi)
        if self.slicing == "linear":
            kinetic = self.kinetic_eigenvalues()
            return self.apply_table(kinetic.conj() if dagger else kinetic, psi) + self.apply_vertex(vertex, psi)
        half_slice, shift = self.free_slice().sqrt(), self.shift_eigenvalues()[None]
        even_part, odd_part = ExponentialSlicing.exponential_parts(vertex)
        hopped = self.apply_table(half_slice, psi)
        scattered = even_part * hopped - self.apply_vertex(odd_part, hopped)
        return self.apply_table(shift.conj() if dagger else shift, psi) - self.apply_table(half_slice, scattered)

    def D(self, phi: Tensor, psi: Tensor) -> Tensor:
        """The fermion matrix of one flavor, applied to `psi`. With a twist, it is that of the first half of them."""
        return self._apply_matrix(phi, psi, dagger=False)

    def D_dagger(self, phi: Tensor, psi: Tensor) -> Tensor:
        """The adjoint of `D`, applied to `psi`."""
        return self._apply_matrix(phi, psi, dagger=True)

    def forward(self, phi: Tensor, psi: Tensor) -> Tensor:
        return self.D(phi, psi)

    def boson_action(self, phi: Tensor) -> Tensor:
        """S_B, summed in double precision."""
        require(phi.shape == self.field_shape, f"phi must have shape {self.field_shape}, not {tuple(phi.shape)}")
        phi = phi.double()
        power = squared_modulus(torch.fft.fftn(phi, dim=SPACETIME, norm="ortho"))
        return (self.boson_eigenvalues() * power).sum() / 2 + self.local_action(phi)

    def local_action(self, phi: Tensor) -> Tensor:
        """The terms of S_B that are not diagonal in Fourier space: those of u and of `r_map`."""
        if self.r_map is None:
            return self.quartic_action(phi)
        return self.quartic_action(phi) + self.dtau / 2 * (phi.new_tensor(self.r_map) * phi.square()).sum()

    def quartic_action(self, phi: Tensor) -> Tensor:
        return self.dtau * self.u / 4 * phi.square().sum(0).square().sum()

    def quartic_gradient(self, phi: Tensor) -> Tensor:
        return self.dtau * self.u * phi.square().sum(0) * phi
