"""The spin-fermion model on the lattice: its parameters, its fermion matrix D and its boson action S_B.

docs/conventions.md fixes every factor and sign.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sfm.arguments import RemembersArguments, arguments_of, as_python
from torch_sfm.errors import require
from torch_sfm.model import symmetry
from torch_sfm.model.bands import read_bands
from torch_sfm.model.lattice import SPACETIME, momenta, squared_modulus
from torch_sfm.model.maps import MAP_KEYS, lowest_boson_level, read_disorder, read_map, whole_map
from torch_sfm.model.slicing import SLICINGS, ExponentialSlicing, SlicingName
from torch_sfm.model.spin import spin_product
from torch_sfm.model.twist import read_twist, twisted_momenta

# The members that a subclass may override without changing the weight of a field.
_NOT_PHYSICS = ("settings", "extra_repr", "forward", "is_customised")
_MOST_SLICES = 1e15  # beyond about this, double precision cannot tell whether beta / dtau is a whole number


class SpinFermionModel(RemembersArguments, nn.Module):
    """A two-dimensional metal on the verge of antiferromagnetic order.

    Two bands of electrons, called x and y, hop on a square lattice. Their spin couples to a boson field φ, the local
    antiferromagnetic order parameter, which scatters them from one band to the other with the momentum Q = (π, π).
    The fields live on L × L sites and N = β/Δτ slices of imaginary time τ. With the electrons integrated out, a field
    φ has the weight exp(−S_B) |det D|^Nf, where

        S_B = Δτ Σ [ (∂τφ)²/(2c²) + (∇φ)²/2 + (r/2) φ² + (u/4) (φ²)² ]      summed over sites and slices

        D = | Kx  V  |      Kα = Δτ (∂τ + εα), the free motion in the band α, whose energy is εα(k)
            | V   Ky |      V = Δτ (g/√Nf) (−1)^(x+y) φ·σ, the vertex, with the Pauli matrices σ

    So r is the cost of a nonzero φ, and tunes the transition: the metal orders below a critical value of r. u holds
    back large fields, c sets how fast φ varies in time, and g sets how strongly the electrons feel φ and in turn
    favour its order. This D is that of linear slices; docs/conventions.md gives that of exponential ones.

    The field `phi` is real, of shape (n_components, N, L, L). A fermion field, or spinor, `psi` is complex, of shape
    (2, 2, N, L, L): band, spin, τ, x, y. The model is a torch module, so `.to(device)` and `.double()` choose where
    and in which precision the fermions' linear equations are solved.

    Samplers ask the model for three things: the table `kinetic_eigenvalues`, the map `vertex_field` and the function
    `boson_action`. A subclass may override the last two with any smooth torch code, and `band_energies` for the first.

    Args:
        L: The number of sites along x and along y. It must be even and at least 4.
        beta: The inverse temperature β. It must be a whole multiple of `dtau`, and at least twice it.
        bands: One of the paper's pairs of bands, "v1" to "v5", whose Fermi surfaces are ever more nearly parallel
            where Q joins them. Or your own, as `{"x": {"hoppings": {(dx, dy): t, …}, "mu": μ}, "y": …}`.
        r: The boson's squared mass. Lowering it drives the order. It must be positive if `u` is 0.
        u: The strength of the boson's φ⁴ term, 0 or more.
        c: The boson's velocity.
        g: The coupling between the boson and the fermions' spin.
        dtau: The time step Δτ. There are N = beta / dtau slices.
        n_flavors: The number Nf of identical copies, or flavors, of the fermions.
        n_components: The number of components of φ: 3 for Heisenberg order, 2 for an easy plane, 1 for Ising order.
        slicing: How one time step is approximated. "linear" is the paper's way, with an error of order Δτ.
            "exponential" is that of determinant Monte Carlo, with an error of order Δτ².
        twist: The phases, in units of π, that a fermion gains on crossing the boundary along x and along y.
            They shift its momenta, which can lessen the effects of a small lattice.
        g_map: What is added to g on each site: L rows of L numbers, an array, or the path of a .npy or .csv file.
        r_map: What is added to r on each site, in any of the forms of `g_map`.
        disorder: `{"g": σ, "r": σ, "seed": n}` adds normal random numbers of these standard deviations to g and to r
            on each site.

    Examples:
        >>> import torch
        >>> from torch_sfm import SpinFermionModel
        >>> model = SpinFermionModel(L=4, beta=0.4, r=2.0)
        >>> model.field_shape
        (3, 4, 4, 4)
        >>> phi = torch.ones(model.field_shape)
        >>> round(float(model.boson_action(phi)), 3)  # a uniform field costs β L² (r/2) φ², and here φ² = 3
        19.2
        >>> psi = torch.ones(2, 2, *model.lattice_shape, dtype=torch.complex64)
        >>> model.D(phi, psi).shape
        torch.Size([2, 2, 4, 4, 4])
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
        self.L = as_python(L)
        self.beta = float(as_python(beta))
        self.r = float(as_python(r))
        self.u = float(as_python(u))
        self.c = float(as_python(c))
        self.g = float(as_python(g))
        self.dtau = float(as_python(dtau))
        self.n_flavors = as_python(n_flavors)
        self.n_components = as_python(n_components)
        self.slicing = as_python(slicing)
        self._check()
        self.n_components = int(self.n_components)  # the check lets 3.0 pass

        self.slices = SLICINGS[slicing]
        self.n_slices = round(self.beta / self.dtau)
        self.bands, self.band_pair = read_bands(as_python(bands))
        self.twist = read_twist(as_python(twist), self.n_flavors)
        self.disorder = read_disorder(as_python(disorder))
        self._given_maps = {"g_map": read_map(g_map, L, "model.g_map"), "r_map": read_map(r_map, L, "model.r_map")}
        # Each of these is the sum of the given map and the disorder, or None if there is neither.
        self.g_map: np.ndarray | None = whole_map("g", self._given_maps["g_map"], self.disorder, L)
        self.r_map: np.ndarray | None = whole_map("r", self._given_maps["r_map"], self.disorder, L)
        self._check_norm()
        # This empty buffer only records the device and the precision that .to() has chosen. The model stores no
        # tables, and computes them in double precision on demand, since .double() could not undo a rounding.
        self.register_buffer("_placement", torch.empty(0), persistent=False)

    def _check(self) -> None:
        """Raise SettingError if a parameter is outside its range."""
        for name in ("beta", "r", "u", "c", "g", "dtau"):
            require(math.isfinite(getattr(self, name)), f"model.{name} must be a finite number")
        for name in ("beta", "c", "dtau"):
            require(getattr(self, name) > 0, f"model.{name} is {getattr(self, name):g}: it must be positive")
        require(
            isinstance(self.L, int) and self.L >= 4 and self.L % 2 == 0,
            f"model.L is {self.L}: it must be even and at least 4, so that Q = (π, π) fits the lattice",
        )
        slices = self.beta / self.dtau
        require(
            1.5 < slices < _MOST_SLICES and math.isclose(slices, round(slices), rel_tol=1e-9),
            f"model.beta is {self.beta:g}: it must be a whole multiple of model.dtau = {self.dtau:g}, "
            "and at least twice it",
        )
        require(self.u >= 0, f"model.u is {self.u:g}: it must not be negative, or the weight has no norm")
        require(
            isinstance(self.n_flavors, int) and self.n_flavors >= 1,
            f"model.n_flavors is {self.n_flavors}: it must be a whole number, 1 or more",
        )
        require(self.n_components in (1, 2, 3), f"model.n_components is {self.n_components}: use 1, 2 or 3")
        require(
            isinstance(self.slicing, str) and self.slicing in SLICINGS,
            f"model.slicing is {self.slicing!r}: use {' or '.join(SLICINGS)}",
        )

    def _check_norm(self) -> None:
        """Raise SettingError if S_B does not grow in every direction of φ, so that the weight has no finite sum."""
        if self.u > 0 or self.overrides("boson_action", "local_action", "quartic_action", "boson_eigenvalues"):
            return
        if self.r_map is None:
            require(
                self.r > 0,
                f"model.r is {self.r:g} with model.u = 0: the weight cannot be normalised; make one of them positive",
            )
            return
        masses = self.r + self.r_map
        if masses.min() <= 0:
            require(
                lowest_boson_level(masses) > 0,
                f"model.r_map or model.disorder.r lowers r to {masses.min():.3g} with model.u = 0, so far that the "
                "weight cannot be normalised: raise model.r, or make model.u positive",
            )

    def overrides(self, *names: str) -> bool:
        """Return whether a subclass, or an assignment to this very object, has replaced any of these methods.

        Args:
            *names: The names of methods or properties of SpinFermionModel.
        """
        return any(
            name in self.__dict__ or getattr(type(self), name) is not getattr(SpinFermionModel, name) for name in names
        )

    @property
    def is_customised(self) -> bool:
        """Whether any method that bears on the weight has been replaced, as by a user's subclass."""
        physics = [name for name in vars(SpinFermionModel) if not name.startswith("_") and name not in _NOT_PHYSICS]
        return self.overrides(*physics)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this model again, as plain data."""
        names = ("L", "beta", "bands", "r", "u", "c", "g", "dtau", "n_flavors", "n_components", "slicing", "twist")
        return {name: getattr(self, name) for name in names} | self._given_maps | {"disorder": self.disorder}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        """Return the settings as `repr` shows them: without those that are switched off, and with maps cut short."""
        usual = {"slicing": "linear", "twist": [0, 0]}
        shown = {name: value for name, value in self.settings.items() if value not in (None, usual.get(name))}
        shown |= {name: value for name, value in arguments_of(self).items() if name not in self.settings}
        return ", ".join(f"{name}={'[…]' if name in MAP_KEYS else repr(value)}" for name, value in shown.items())

    @property
    def device(self) -> torch.device:
        """The device on which the model's tables are made and its chains run."""
        return self._placement.device

    @property
    def dtype(self) -> torch.dtype:
        """The real type that sets the precision of the fermion solves: float32, or float64 after `.double()`."""
        return self._placement.dtype

    @property
    def lattice_shape(self) -> tuple[int, int, int]:
        """The sizes (N, L, L) of the lattice along τ, x and y."""
        return self.n_slices, self.L, self.L

    @property
    def field_shape(self) -> tuple[int, int, int, int]:
        """The shape (n_components, N, L, L) of the boson field φ."""
        return self.n_components, *self.lattice_shape

    @property
    def coupling(self) -> float:
        """The factor Δτ g/√Nf that turns φ into the vertex field, where there is no `g_map`."""
        return self.dtau * self.g / math.sqrt(self.n_flavors)

    @cached_property
    def _symmetries(self) -> tuple[bool, bool]:
        return symmetry.has_mirrors(self), symmetry.is_reversible(self)

    @property
    def is_reversible(self) -> bool:
        """Whether the reflection τ → −τ leaves the weight as it is."""
        _, is_reversible = self._symmetries
        return is_reversible

    @property
    def mirror_axes(self) -> tuple[int, ...]:
        """The axes of x and y, (−2, −1), if reflecting either leaves the weight as it is, and otherwise no axes."""
        has_mirrors, _ = self._symmetries
        return (-2, -1) if has_mirrors else ()

    @property
    def spin_axes(self) -> slice:
        """The slice of (σx, σy, σz) that φ couples to: σz for one component, σx and σy for two, or all three."""
        return slice(2, 3) if self.n_components == 1 else slice(0, self.n_components)

    def spin_vector(self, phi: Tensor) -> Tensor:
        """Return the field as a vector (x, y, z) in spin space, with zeros for the components that it lacks.

        Args:
            phi: A field of shape (n_components, N, L, L). The result has the shape (3, N, L, L).
        """
        if self.n_components == 3:
            return phi
        missing_before = self.spin_axes.start
        missing_after = 3 - self.spin_axes.stop
        # `pad` takes a pair of widths for each axis, starting from the last: y, x, τ and then the components.
        return nn.functional.pad(phi, (0, 0, 0, 0, 0, 0, missing_before, missing_after))

    def _tensor(self, table: np.ndarray) -> Tensor:
        return torch.as_tensor(table, device=self.device)

    def fermion_momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the L values of kx and of ky that a fermion can have, in FFT order and shifted by the twist."""
        return twisted_momenta(self.L, self.twist)

    def band_energies(self) -> Tensor:
        """Return the energies ε(k) of both bands, measured from the Fermi level: shape (2, L, L), double precision."""
        kx, ky = self.fermion_momenta()
        return self._tensor(np.array([band.energy(kx[:, None], ky) for band in self.band_pair]))

    def shift_eigenvalues(self) -> Tensor:
        """Return the eigenvalues exp(iθ) of the shift τ → τ+1: shape (N, 1, 1), double precision.

        Fermions are antiperiodic in τ, so θ = (2n+1)π/N.
        """
        theta = momenta(self.n_slices) + np.pi / self.n_slices
        return self._tensor(np.exp(1j * theta)[:, None, None])

    def kinetic_eigenvalues(self) -> Tensor:
        """Return the eigenvalues of the free part K of the fermion matrix: shape (2, N, L, L), double precision.

        K is diagonal on the plane waves exp(iθτ + ik·r), and the table's axes are band, θ, kx and ky. With
        exponential slices it is the K′ of docs/algorithm.md.
        """
        return self.slices.kinetic(self.shift_eigenvalues(), self.dtau * self.band_energies()[:, None])

    def free_slice(self) -> Tensor:
        """Return the factor by which one time step multiplies a free wave: shape (2, 1, L, L), double precision.

        It is 1 − Δτ ε(k) with linear slices, and exp(−Δτ ε(k)) with exponential ones.
        """
        return self.slices.free_slice(self.dtau * self.band_energies()[:, None])

    def free_propagator(self) -> Tensor:
        """Return the eigenvalues of D⁻¹ at φ = 0, over band, θ and k: shape (2, N, L, L), double precision."""
        return 1 / (self.shift_eigenvalues() - self.free_slice())

    def stagger(self) -> Tensor:
        """Return the checkerboard sign (−1)^(x+y) = exp(iQ·r) of the antiferromagnet, of shape (L, L)."""
        sign = (-1.0) ** np.arange(self.L)
        return self._tensor(np.outer(sign, sign)).to(self.dtype)

    def boson_eigenvalues(self) -> Tensor:
        """Return the stiffness of each Fourier mode of the free boson: shape (N, L, L), double precision.

        The derivatives and the term of r in S_B add up to ½ Σ eigenvalue · |φ̂|², where φ̂ is the unitary transform of φ.
        """
        # On a lattice, minus the second derivative has the eigenvalues 2 − 2 cos q.
        time = 2 - 2 * np.cos(momenta(self.n_slices))
        space = 2 - 2 * np.cos(momenta(self.L))
        table = time[:, None, None] / (self.c * self.dtau) ** 2 + space[:, None] + space + self.r
        return self._tensor(self.dtau * table)

    def vertex_field(self, phi: Tensor) -> Tensor:
        """Return the field as the fermions feel it: the vectors v in the vertex V = (−1)^(x+y) v·σ.

        Here v = Δτ (g/√Nf) φ, with `g_map` added to g. A subclass may override this with any smooth function of φ.

        Args:
            phi: The boson field, of shape `field_shape`. The result has the same shape and precision.
        """
        if self.g_map is None:
            return self.coupling * phi
        return phi.new_tensor(self.coupling + self.dtau / math.sqrt(self.n_flavors) * self.g_map) * phi

    def apply_table(self, table: Tensor, psi: Tensor) -> Tensor:
        """Apply to a spinor an operator that is diagonal on the plane waves exp(iθτ + ik·r), such as K.

        Args:
            table: The operator's eigenvalues over band, θ, kx and ky, as `kinetic_eigenvalues` gives them.
            psi: A spinor in real space, of shape (2, 2, N, L, L). The result is in real space too.
        """
        dtype = torch.promote_types(self.dtype.to_complex(), psi.dtype)
        # An FFT expects a periodic function. Dividing by exp(iπτ/N) makes an antiperiodic one periodic.
        phases = self._tensor(np.exp(1j * np.pi * np.arange(self.n_slices) / self.n_slices)).to(dtype)[:, None, None]
        waves = torch.fft.fftn(psi * phases.conj(), dim=SPACETIME)
        return phases * torch.fft.ifftn(table[:, None].to(dtype) * waves, dim=SPACETIME)

    def apply_vertex(self, vectors: Tensor, psi: Tensor) -> Tensor:
        """Apply the vertex to a spinor: multiply it by (−1)^(x+y) vectors·σ, and swap its two bands.

        Args:
            vectors: A vector on each site, of shape `field_shape`, as `vertex_field` gives them.
            psi: A spinor in real space, of shape (2, 2, N, L, L).
        """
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
        # D = shift − exp(−Δτ ε/2) exp(−V) exp(−Δτ ε/2), in which only the shift is not Hermitian.
        half_slice = self.free_slice().sqrt()
        shift = self.shift_eigenvalues()[None]
        even_part, odd_part = ExponentialSlicing.exponential_parts(vertex)
        hopped = self.apply_table(half_slice, psi)
        scattered = even_part * hopped - self.apply_vertex(odd_part, hopped)
        return self.apply_table(shift.conj() if dagger else shift, psi) - self.apply_table(half_slice, scattered)

    def D(self, phi: Tensor, psi: Tensor) -> Tensor:
        """Return D(φ) ψ, where D is the fermion matrix of one flavor, whose determinant enters the weight.

        With a twist, half of the flavors have this matrix, and the others have the one with the opposite twist.

        Args:
            phi: The boson field, of shape `field_shape`.
            psi: A spinor in real space, of shape (2, 2, N, L, L). Further axes in front of these form a batch.
        """
        return self._apply_matrix(phi, psi, dagger=False)

    def D_dagger(self, phi: Tensor, psi: Tensor) -> Tensor:
        """Return D(φ)† ψ, where D† is the adjoint of the fermion matrix `D`.

        Args:
            phi: The boson field, of shape `field_shape`.
            psi: A spinor in real space, of shape (2, 2, N, L, L). Further axes in front of these form a batch.
        """
        return self._apply_matrix(phi, psi, dagger=True)

    def forward(self, phi: Tensor, psi: Tensor) -> Tensor:
        """Return D(φ) ψ, so that `model(phi, psi)` is the same as `model.D(phi, psi)`.

        Args:
            phi: The boson field, of shape `field_shape`.
            psi: A spinor in real space, of shape (2, 2, N, L, L).
        """
        return self.D(phi, psi)

    def boson_action(self, phi: Tensor) -> Tensor:
        """Return the boson's action S_B, a single number that is summed in double precision.

        To add a term to the model, override this and add the term to `super().boson_action(phi)`.

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        require(phi.shape == self.field_shape, f"phi must have shape {self.field_shape}, not {tuple(phi.shape)}")
        phi = phi.double()
        power = squared_modulus(torch.fft.fftn(phi, dim=SPACETIME, norm="ortho"))
        return (self.boson_eigenvalues() * power).sum() / 2 + self.local_action(phi)

    def local_action(self, phi: Tensor) -> Tensor:
        """Return the terms of S_B that are not diagonal in Fourier space: the φ⁴ term and the term of `r_map`.

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        if self.r_map is None:
            return self.quartic_action(phi)
        return self.quartic_action(phi) + self.dtau / 2 * (phi.new_tensor(self.r_map) * phi.square()).sum()

    def quartic_action(self, phi: Tensor) -> Tensor:
        """Return the φ⁴ term of S_B, which is Δτ (u/4) Σ (φ²)².

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        return self.dtau * self.u / 4 * phi.square().sum(0).square().sum()

    def quartic_gradient(self, phi: Tensor) -> Tensor:
        """Return the derivative of `quartic_action` with respect to φ, which is Δτ u φ² φ on each site.

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        return self.dtau * self.u * phi.square().sum(0) * phi
