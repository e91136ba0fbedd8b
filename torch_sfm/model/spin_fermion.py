"""The spin-fermion model on the lattice: its parameters, its fermion matrix D and its boson action S_B.

docs/conventions.md fixes every factor and sign.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_sfm.arguments import arguments_of
from torch_sfm.errors import require
from torch_sfm.lattice import Lattice
from torch_sfm.lattice.fourier import SPACETIME, momenta
from torch_sfm.model import hot_spots
from torch_sfm.model.bands import Band, read_bands
from torch_sfm.model.coupling import COUPLINGS, Coupling, CouplingName
from torch_sfm.model.maps import MAP_KEYS, check_norm, read_map, whole_map
from torch_sfm.model.settings import describe_terms, read_components, read_only, read_settings
from torch_sfm.model.slicing import SLICINGS, LinearSlicing, SlicingName
from torch_sfm.model.terms import Term, TermSum
from torch_sfm.model.terms.action import ACTION_METHODS, BosonAction, FreeBoson, MassMap, Quartic, background_terms
from torch_sfm.model.traits import Traits, find_traits
from torch_sfm.replaceable import Replaceable, cached_if_frozen

# The constructor's arguments, in the order in which a run stores them.
BASE_KEYS = (
    *("L", "Ly", "beta", "bands", "r", "u", "c", "g", "dtau", "n_flavors", "n_components", "slicing", "twist", "Q"),
    *("g_map", "r_map", "disorder", "terms", "coupling"),
)
_PARTS = ("lattice", "n_slices", "band_pair", "slices", "vertex")  # the attributes that follow from those
# The members that a subclass may override without changing the weight of a field.
_NOT_PHYSICS = ("settings", "description", "traits", "extra_repr", "forward", "is_customised")
_TORCH_ATTRIBUTES = tuple(vars(nn.Module()))


def built_in_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Return those of some settings that SpinFermionModel takes. A `coupling` that is no word is a subclass's own."""
    keys = BASE_KEYS if isinstance(settings.get("coupling"), str) else set(BASE_KEYS) - {"coupling"}
    return {key: value for key, value in settings.items() if key in keys}


class SpinFermionModel(Replaceable, nn.Module):
    """A two-dimensional metal on the verge of order.

    Two bands of electrons, called x and y, hop on a square lattice. Their spin couples to a boson field φ, the local
    order parameter, which scatters them from one band to the other with the momentum Q, by default (π, π). The fields
    live on L × Ly sites and N = β/Δτ slices of imaginary time τ. With the electrons integrated out, a field φ has the
    weight exp(−S_B) |det D|^Nf, where

        S_B = Δτ Σ [ (∂τφ)²/(2c²) + (∇φ)²/2 + (r/2) φ² + (u/4) (φ²)² ]      summed over sites and slices

        D = | Kx  V  |      Kα = Δτ (∂τ + εα), the free motion in the band α, whose energy is εα(k)
            | V   Ky |      V = Δτ (g/√Nf) exp(iQ·r) φ·σ, the vertex, with the Pauli matrices σ

    So r is the cost of a nonzero φ, and tunes the transition: the metal orders below a critical value of r. u holds
    back large fields, c sets how fast φ varies in time, and g sets how strongly the electrons feel φ and in turn
    favour its order. This D is that of linear slices; docs/conventions.md gives that of exponential ones.
    With another `coupling`, φ shifts the energy within each band instead, as docs/couplings.md describes.

    The field `phi` is real, of shape (n_components, N, L, Ly). A fermion field, or spinor, `psi` is complex, of shape
    (2, 2, N, L, Ly): band, spin, τ, x, y. The model is a torch module, so `.to(device)` and `.double()` choose where
    and in which precision the fermions' linear equations are solved.

    To add to S_B, give `terms`. A subclass may also override `boson_action` or `vertex_field` with any smooth torch
    code, or `band_energies`.

    `replace` gives a model with other arguments. An assignment such as `model.beta = 4` changes the model itself, with
    the constructor's checks and with all that follows from it. A chain works on a `frozen` copy, which neither reaches.

    Args:
        L: The number of sites along x. It must be even and at least 4.
        beta: The inverse temperature β. It must be a whole multiple of `dtau`, and at least twice it.
        bands: One of the paper's pairs of bands, "v1" to "v5", whose Fermi surfaces are ever more nearly parallel
            where Q joins them. Or your own, as `{"x": {"hoppings": {(dx, dy): t, …}, "mu": μ}, "y": …}`.
        r: The boson's squared mass. Lowering it drives the order. It must be positive if `u` is 0.
        u: The strength of the boson's φ⁴ term, 0 or more.
        c: The boson's velocity.
        g: The coupling between the boson and the fermions.
        dtau: The time step Δτ. There are N = beta / dtau slices.
        n_flavors: The number Nf of identical copies, or flavors, of the fermions.
        n_components: The number of components of φ: 3 for Heisenberg order, 2 for an easy plane, 1 for Ising order.
            None is 3 for the coupling to the spin. The other couplings have only one.
        slicing: How one time step is approximated. "linear" is the paper's way, with an error of order Δτ.
            "exponential" is that of determinant Monte Carlo, with an error of order Δτ².
        twist: The phases, in units of π, that a fermion gains on crossing the boundary along x and along y.
            They shift its momenta, which can lessen the effects of a small lattice.
        g_map: What is added to g on each site: L rows of Ly numbers, an array, or the path of a .npy or .csv file.
        r_map: What is added to r on each site, in any of the forms of `g_map`.
        disorder: `{"g": σ, "r": σ, "seed": n}` adds normal random numbers of these standard deviations to g and to r
            on each site.
        Ly: The number of sites along y, which is L by default. It must be even and at least 4.
        Q: The wave vector of the order, in units of π: (1, 1) for an antiferromagnet, (1, 0) or (0, 1) for stripes,
            and (0, 0) for a ferromagnet.
        terms: Your own terms of S_B: a `Term`, or several that are joined by `+`.
        coupling: What φ couples to. "spin" is magnetic order, "nematic" is the difference of the bands' densities, and
            "charge" is their sum. It is kept as `vertex.name`, since the attribute `coupling` is a number.

    Attributes:
        lattice: The `Lattice`, which knows the sizes, the momenta and Q.
        slices: The slicing, which makes one time slice from the hopping and the vertex.
        vertex: The coupling, which makes the vertex from the field.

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
        >>> model.replace(Ly=6, beta=0.8).field_shape
        (3, 8, 4, 6)
    """

    L: int
    Ly: int
    beta: float
    bands: str | dict[str, Any]
    r: float
    u: float
    c: float
    g: float
    dtau: float
    n_flavors: int
    n_components: int
    slicing: SlicingName
    twist: list[float]
    Q: list[int]
    g_map: np.ndarray | None  # each map is the sum of the given one and the disorder, or None if there is neither
    r_map: np.ndarray | None
    disorder: dict[str, Any] | None
    terms: TermSum
    lattice: Lattice
    n_slices: int
    band_pair: tuple[Band, Band]
    slices: LinearSlicing
    vertex: Coupling
    _checked: dict[str, Any]  # the arguments, as `read_settings` returned them
    _passed_maps: dict[str, Any]  # the maps as they reached the constructor; a subclass may then set others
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
        n_components: int | None = None,
        slicing: SlicingName = "linear",
        twist: Sequence[float] = (0.0, 0.0),
        g_map: Any = None,
        r_map: Any = None,
        disorder: dict[str, Any] | None = None,
        Ly: int | None = None,
        Q: Sequence[int] = (1, 1),
        terms: Term | Sequence[Term] | None = None,
        coupling: CouplingName = "spin",
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name in BASE_KEYS}
        super().__init__()
        self._configure(arguments)
        self._passed_maps = {key: self._checked[key] for key in MAP_KEYS}
        # The constructor may run again. It must not then read a map's file or a caller's array, which may have changed.
        passed_on = [name for name in BASE_KEYS if name in self._given and self._given[name] is arguments[name]]
        self._given.update({name: self._checked[name] for name in passed_on if arguments[name] is not None})
        # This empty buffer only records the device and the precision that .to() has chosen. The model stores no
        # tables, and computes them in double precision on demand, since .double() could not undo a rounding.
        self.register_buffer("_placement", torch.empty(0), persistent=False)

    def _configure(self, arguments: dict[str, Any]) -> None:
        """Check the arguments, and set all attributes from them. What `replace` has changed takes precedence."""
        checked = read_settings({name: (arguments | built_in_settings(self._changes))[name] for name in BASE_KEYS})
        sizes = checked["L"], checked["Ly"] or checked["L"]
        n_slices = round(checked["beta"] / checked["dtau"])
        lattice = Lattice(*sizes, n_slices, tuple(checked["Q"]), tuple(checked["twist"]))
        self.__dict__.update(
            {name: read_only(value) for name, value in checked.items() if name not in (*MAP_KEYS, "coupling")},
            Ly=lattice.Ly,
            g_map=whole_map("g_map", checked["g_map"], checked["disorder"], sizes),
            r_map=whole_map("r_map", checked["r_map"], checked["disorder"], sizes),
            lattice=lattice,
            n_slices=n_slices,
            band_pair=read_bands(checked["bands"])[1],
            slices=SLICINGS[checked["slicing"]],
            vertex=COUPLINGS[checked["coupling"]](lattice, checked["n_components"]),
            _checked=checked,
        )

    def _edited_maps(self) -> dict[str, Any]:
        """Return the maps whose arrays have been edited in place, less the disorder that is in them."""
        edited = {}
        for key in MAP_KEYS:
            as_made = whole_map(key, self._checked[key], self.disorder, self.lattice.sizes)
            if as_made is not None and not np.array_equal(getattr(self, key), as_made):
                edited[key] = (getattr(self, key) - as_made + (self._checked[key] or 0)).tolist()
        return edited

    def _arguments(self) -> dict[str, Any]:
        return self._given | self._checked | self._own_arguments()

    def _own_arguments(self) -> dict[str, Any]:
        """Return the arguments that a subclass adds."""
        built_in = built_in_settings(self._given)
        return {name: value for name, value in self._given.items() if name not in built_in}

    def _own_attributes(self) -> dict[str, Any]:
        attributes = super()._own_attributes() | self._parameters | self._buffers | self._modules
        ours = (*BASE_KEYS, *_PARTS, *_TORCH_ATTRIBUTES, "_checked", "_passed_maps", "_placement")
        return {name: value for name, value in attributes.items() if name not in ours}

    def __setattr__(self, name: str, value: Any) -> None:
        """A map that is read holds the disorder, so one that is assigned is taken to hold it too."""
        if name in MAP_KEYS and value is not None and self.__dict__.get("disorder"):
            drawn = whole_map(name, None, self.disorder, self.lattice.sizes)
            value = value if drawn is None else read_map(value, self.lattice.sizes, f"model.{name}") - drawn
        super().__setattr__(name, value)

    def _set(self, name: str, value: Any) -> None:
        require(name not in _PARTS, f"model.{name} follows from the model's settings, and cannot be set itself")
        if name in BASE_KEYS and "_checked" in self.__dict__:  # a subclass's constructor changes a setting
            self._configure(self._checked | self._edited_maps() | {name: value})
        else:
            super()._set(name, value)

    def _finish(self) -> None:
        self._configure(self._checked | self._edited_maps())
        if self._has_built_in_action:  # else a user's terms may be what makes the weight normalisable
            check_norm(self.r, self.u, self.r_map)
        super()._finish()

    def _freeze(self) -> None:
        self._configure(self._checked | self._edited_maps())
        for table in (self.g_map, self.r_map):
            if table is not None:
                table.flags.writeable = False
        self.terms._freeze()
        super()._freeze()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Carry out torch's `.to()` or `.double()`. A frozen model stays as it is, and gives a changed copy."""
        return super()._apply(fn, recurse) if self._cache is None else copy.deepcopy(self)._apply(fn, recurse)

    def replace(self, **changes: Any) -> Self:
        """Return a model of the same class, device and precision, which differs only in some arguments.

        Args:
            **changes: New values for any of the constructor's arguments, as in `model.replace(r=1.3)`.
        """
        kept = self._edited_maps() | ({"terms": self.terms} if self.terms else {})
        if "coupling" in changes and "coupling" not in self._own_arguments():
            read_components(changes["coupling"], None)  # a number would otherwise pass for a subclass's own argument
        made = super().replace(**kept | changes)
        return made if (made.device, made.dtype) == (self.device, self.dtype) else made.to(self.device, self.dtype)

    @cached_if_frozen
    def _without_terms(self) -> Self:
        return self.replace(terms=None) if self.terms else self

    @property
    def _has_built_in_action(self) -> bool:
        return not self.terms and not self.overrides(*ACTION_METHODS)

    def overrides(self, *names: str) -> bool:
        """Return whether a subclass, or an assignment to this very object, has replaced any of these methods.

        Args:
            *names: The names of methods or properties of SpinFermionModel.
        """
        return any(
            name in self.__dict__ or getattr(type(self), name) is not getattr(SpinFermionModel, name) for name in names
        )

    @property
    @cached_if_frozen
    def _overrides_physics(self) -> bool:
        physics = [name for name in vars(SpinFermionModel) if not name.startswith("_") and name not in _NOT_PHYSICS]
        return self.overrides(*physics)

    @property
    def is_customised(self) -> bool:
        """Whether a user's code bears on the weight: a term, or a method that a subclass has overridden."""
        return bool(self.terms) or self._overrides_physics

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this model again, as plain data. Of a user's `terms` it holds only a description."""
        checked = {name: value for name, value in self._checked.items() if name not in self._own_arguments()}
        settings = checked | self._edited_maps() | {"terms": describe_terms(self.terms)}
        return copy.deepcopy(settings | {"Ly": None if self.lattice.is_square else self.Ly})

    @property
    def description(self) -> dict[str, Any]:
        """What a run stores of this model: its `settings`, and the name and own arguments of a user's subclass."""
        if not self._overrides_physics:
            return self.settings
        own = {
            name: value for name, value in super().description.items() if name in (*self._own_arguments(), "assigned")
        }
        return own | self.settings | {"name": type(self).__qualname__}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        """Return the settings as `repr` shows them: without those that are switched off, and with maps cut short."""
        usual = {"slicing": "linear", "twist": [0, 0], "Q": [1, 1], "coupling": "spin"}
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
        """The sizes (N, L, Ly) of the lattice along τ, x and y."""
        return self.lattice.shape

    @property
    def field_shape(self) -> tuple[int, int, int, int]:
        """The shape (n_components, N, L, Ly) of the boson field φ."""
        return self.n_components, *self.lattice_shape

    @property
    def coupling(self) -> float:
        """The factor Δτ g/√Nf that turns φ into the vertex field, where there is no `g_map`."""
        return self.dtau * self.g / math.sqrt(self.n_flavors)

    @property
    @cached_if_frozen
    def action(self) -> BosonAction:
        """The boson's action S_B, whose `terms` are the built-in ones and the user's."""
        return BosonAction(self)

    @property
    @cached_if_frozen
    def traits(self) -> Traits:
        """Which symmetries the weight has, and whether its hot spots are known."""
        return find_traits(self)

    @property
    def is_reversible(self) -> bool:
        """Whether the reflection τ → −τ leaves the weight as it is."""
        return self.traits.is_reversible

    @property
    def mirror_axes(self) -> tuple[int, ...]:
        """The axes of x and y, (−2, −1), if reflecting either leaves the weight as it is, and otherwise no axes."""
        return (-2, -1) if self.traits.has_mirrors else ()

    def _joined_bands(self) -> list[tuple[Band, Band]]:
        """Return the pairs of bands that the vertex joins. There are none if a subclass makes the hot spots unknown."""
        channels = self.vertex.channels if self.traits.has_hot_spots else []
        return [(self.band_pair[band], self.band_pair[partner]) for band, partner in channels]

    def hot_spots(self) -> np.ndarray:
        """Return the k with εx(k) = εy(k + Q) = 0, one in each row. There are none if a subclass makes them unknown.

        With a coupling to the density, they are those with ε(k) = ε(k + Q) = 0 in band x, and then those of band y.
        """
        return np.vstack([np.empty((0, 2)), *(hot_spots.hot_spots(pair, self.Q) for pair in self._joined_bands())])

    def nesting(self) -> float:
        """Return the tangent v of the smallest angle between the Fermi surfaces at a hot spot, or nan without one."""
        return float(np.fmin.reduce([math.nan, *(hot_spots.nesting(pair, self.Q) for pair in self._joined_bands())]))

    @property
    def spin_axes(self) -> slice:
        """The slice of (σx, σy, σz) that φ couples to: σz for one component, σx and σy for two, or all three."""
        return self.vertex.spin_axes

    def spin_vector(self, phi: Tensor) -> Tensor:
        """Return the field as a vector (x, y, z) in spin space, with zeros for the components that it lacks.

        Args:
            phi: A field of shape (n_components, N, L, Ly). The result has the shape (3, N, L, Ly).
        """
        return self.vertex.spin_vector(phi)

    def trial_fields(self, count: int) -> Tensor:
        """Return fields of normal random numbers, on which to try a function of φ. They are the same at each call.

        Args:
            count: How many fields are wanted. They lie along the first axis, and are in double precision.
        """
        generator = torch.Generator(self.device).manual_seed(0)
        return torch.randn((count, *self.field_shape), dtype=torch.float64, generator=generator, device=self.device)

    def _tensor(self, table: np.ndarray) -> Tensor:
        return torch.as_tensor(table, device=self.device)

    def fermion_momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of kx and of ky that a fermion can have, in FFT order and shifted by the twist."""
        return self.lattice.fermion_momenta()

    def band_energies(self) -> Tensor:
        """Return the energies ε(k) of both bands, measured from the Fermi level: shape (2, L, Ly), double precision."""
        kx, ky = self.fermion_momenta()
        return self._tensor(np.array([band.energy(kx[:, None], ky) for band in self.band_pair]))

    def shift_eigenvalues(self) -> Tensor:
        """Return the eigenvalues exp(iθ) of the shift τ → τ+1: shape (N, 1, 1), double precision.

        Fermions are antiperiodic in τ, so θ = (2n+1)π/N.
        """
        theta = momenta(self.n_slices) + np.pi / self.n_slices
        return self._tensor(np.exp(1j * theta)[:, None, None])

    def kinetic_eigenvalues(self) -> Tensor:
        """Return the eigenvalues of the free part K of the fermion matrix: shape (2, N, L, Ly), double precision.

        K is diagonal on the plane waves exp(iθτ + ik·r), and the table's axes are band, θ, kx and ky. With
        exponential slices it is the K′ of docs/algorithm.md.
        """
        return self.slices.kinetic(self.shift_eigenvalues(), self.dtau * self.band_energies()[:, None])

    def free_slice(self) -> Tensor:
        """Return the factor by which one time step multiplies a free wave: shape (2, 1, L, Ly), double precision.

        It is 1 − Δτ ε(k) with linear slices, and exp(−Δτ ε(k)) with exponential ones.
        """
        return self.slices.free_slice(self.dtau * self.band_energies()[:, None])

    def free_propagator(self) -> Tensor:
        """Return the eigenvalues of D⁻¹ at φ = 0, over band, θ and k: shape (2, N, L, Ly), double precision."""
        return 1 / (self.shift_eigenvalues() - self.free_slice())

    def stagger(self) -> Tensor:
        """Return the order's sign exp(iQ·r) on each site, of shape (L, Ly). For Q = (π, π) it is (−1)^(x+y)."""
        return self._tensor(self.lattice.stagger()).to(self.dtype)

    def boson_eigenvalues(self) -> Tensor:
        """Return the stiffness of each Fourier mode of the free boson: shape (N, L, Ly), double precision.

        The derivatives and the term of r in S_B add up to ½ Σ eigenvalue · |φ̂|², where φ̂ is the unitary transform of φ.
        """
        # On a lattice, minus the second derivative has the eigenvalues 2 − 2 cos q.
        time = 2 - 2 * np.cos(momenta(self.n_slices))
        along_x, along_y = (2 - 2 * np.cos(q) for q in self.lattice.momenta())
        table = time[:, None, None] / (self.c * self.dtau) ** 2 + along_x[:, None] + along_y + self.r
        return self._tensor(self.dtau * table)

    def vertex_field(self, phi: Tensor) -> Tensor:
        """Return the field as the fermions feel it: the v in the vertex, which for the spin is V = exp(iQ·r) v·σ.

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
            psi: A spinor in real space, of shape (2, 2, N, L, Ly). The result is in real space too.
        """
        dtype = torch.promote_types(self.dtype.to_complex(), psi.dtype)
        # An FFT expects a periodic function. Dividing by exp(iπτ/N) makes an antiperiodic one periodic.
        phases = self._tensor(np.exp(1j * np.pi * np.arange(self.n_slices) / self.n_slices)).to(dtype)[:, None, None]
        waves = torch.fft.fftn(psi * phases.conj(), dim=SPACETIME)
        return phases * torch.fft.ifftn(table[:, None].to(dtype) * waves, dim=SPACETIME)

    def apply_vertex(self, vectors: Tensor, psi: Tensor) -> Tensor:
        """Apply the vertex to a spinor: for the spin, multiply it by exp(iQ·r) vectors·σ, and swap its two bands.

        Args:
            vectors: A vector on each site, of shape `field_shape`, as `vertex_field` gives them.
            psi: A spinor in real space, of shape (2, 2, N, L, Ly).
        """
        return self.vertex.apply(vectors, psi, self.stagger())

    def _apply_matrix(self, phi: Tensor, psi: Tensor, dagger: bool) -> Tensor:
        require(
            phi.shape == self.field_shape and psi.shape[-5:] == (2, 2, *self.lattice_shape),
            f"phi must have shape {self.field_shape} and psi {(2, 2, *self.lattice_shape)}, "
            f"not {tuple(phi.shape)} and {tuple(psi.shape)}",
        )
        return self.slices.apply_matrix(self, self.vertex_field(phi), psi, dagger)

    def D(self, phi: Tensor, psi: Tensor) -> Tensor:
        """Return D(φ) ψ, where D is the fermion matrix of one flavor, whose determinant enters the weight.

        With a twist, half of the flavors have this matrix, and the others have the one with the opposite twist.

        Args:
            phi: The boson field, of shape `field_shape`.
            psi: A spinor in real space, of shape (2, 2, N, L, Ly). Further axes in front of these form a batch.
        """
        return self._apply_matrix(phi, psi, dagger=False)

    def D_dagger(self, phi: Tensor, psi: Tensor) -> Tensor:
        """Return D(φ)† ψ, where D† is the adjoint of the fermion matrix `D`.

        Args:
            phi: The boson field, of shape `field_shape`.
            psi: A spinor in real space, of shape (2, 2, N, L, Ly). Further axes in front of these form a batch.
        """
        return self._apply_matrix(phi, psi, dagger=True)

    def forward(self, phi: Tensor, psi: Tensor) -> Tensor:
        """Return D(φ) ψ, so that `model(phi, psi)` is the same as `model.D(phi, psi)`.

        Args:
            phi: The boson field, of shape `field_shape`.
            psi: A spinor in real space, of shape (2, 2, N, L, Ly).
        """
        return self.D(phi, psi)

    def boson_action(self, phi: Tensor) -> Tensor:
        """Return the boson's action S_B, a single number that is summed in double precision.

        A subclass may override this. Autograd then differentiates all of it, so giving `terms` is faster.

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        require(phi.shape == self.field_shape, f"phi must have shape {self.field_shape}, not {tuple(phi.shape)}")
        phi = phi.double()
        others = TermSum(*background_terms(self), self.terms)
        return FreeBoson().value(self, phi) + self.local_action(phi) + others.value(self, phi)

    def slope(self, phi: Tensor, parameter: str) -> float:
        """Return the derivative of S_B with respect to a parameter. That in r reweights a sample to another r.

        Args:
            phi: The boson field, of shape `field_shape`.
            parameter: The name of a number among the arguments of the model or of its `terms`, such as "r".
        """
        arguments = [item for owner in (self, *self.terms) for item in owner._arguments().items()]
        known = [name for name, value in arguments if isinstance(value, int | float)]
        require(parameter in known, f"the model has no parameter {parameter}: choose from {', '.join(known)}")
        return self.action.terms.slope(self, phi.double(), parameter)

    def local_action(self, phi: Tensor) -> Tensor:
        """Return the terms of S_B that are not diagonal in Fourier space: the φ⁴ term and the term of `r_map`.

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        return self.quartic_action(phi) + (0 if self.r_map is None else MassMap().value(self, phi))

    def quartic_action(self, phi: Tensor) -> Tensor:
        """Return the φ⁴ term of S_B, which is Δτ (u/4) Σ (φ²)².

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        return Quartic().value(self, phi)

    def quartic_gradient(self, phi: Tensor) -> Tensor:
        """Return the derivative of `quartic_action` with respect to φ, which is Δτ u φ² φ on each site.

        Args:
            phi: The boson field, of shape `field_shape`.
        """
        return Quartic().gradient(self, phi)
