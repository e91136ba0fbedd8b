"""What holds for a model's weight. For a user's own terms and subclasses, it is found by trying a random field."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sfm.lattice.fourier import SPACETIME, reflect
from torch_sfm.model.kernel_vertex import KernelVertex
from torch_sfm.replaceable import cached_if_frozen

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel

TIME_AXIS, *SPACE_AXES = SPACETIME
_ROUNDING = 1e-11  # the relative error of double precision, with room for long sums
_SLOPE_ROUNDING = 1e-7  # the same for a finite difference
_OTHER_R = 0.01  # how far r is raised, to see what depends on it


@dataclass(frozen=True)
class Traits:
    """What the analysis must know of a model. A run stores this, since the analysis never executes a user's code.

    Args:
        has_mirrors: Whether the reflections of x and of y both leave the weight as it is.
        is_reversible: Whether that of τ does. It does for every built-in model, whose slices are Hermitian.
        own_bands: Whether a subclass has replaced the bands, whose hoppings are then unknown.
        has_hot_spots: Whether the bands are known, and the vertex mainly scatters by the lattice's Q.
    """

    has_mirrors: bool
    is_reversible: bool
    own_bands: bool
    has_hot_spots: bool


def agree(ours: Tensor, theirs: Tensor, tolerance: float = _ROUNDING) -> bool:
    """Return whether two tensors are equal, to a share `tolerance` of the largest entry."""
    return ours.shape == theirs.shape and float((ours - theirs).abs().max()) <= tolerance * float(ours.abs().max())


def _own_parts_are_symmetric(model: "SpinFermionModel", axis: int) -> bool:
    """Return whether a user's action, vertex and K keep the reflection of this axis."""
    if not model.is_customised:
        return True
    (phi,) = model.trial_fields(1)
    kinetic = model.kinetic_eigenvalues()
    # The frequencies θ = (2n+1)π/N hold no zero, so a plain flip negates them. Reversing time also conjugates K.
    reflected_kinetic = kinetic.flip(axis).conj() if axis == TIME_AXIS else reflect(kinetic, axis)
    return (
        agree(model.action.value(phi), model.action.value(reflect(phi, axis)))
        and agree(reflect(model.vertex_field(phi), axis), model.vertex_field(reflect(phi, axis)))
        and agree(kinetic, reflected_kinetic)
    )


def _scatters_by_q(model: "SpinFermionModel") -> bool:
    """Return whether the uniform part of a user's vertex is its largest. Any other part adds its wave vector to Q."""
    if not model.overrides("vertex_field"):
        return True
    return int(torch.fft.fft2(KernelVertex(model).site_couplings()).abs().argmax()) == 0


@torch.no_grad()
def find_traits(model: "SpinFermionModel") -> Traits:
    """Return the traits of a model."""
    is_uniform = not any(model.twist) and model.g_map is None and model.r_map is None
    has_mirrors = is_uniform and all(band.is_mirror_symmetric for band in model.band_pair)
    own_bands = model.overrides("band_energies", "kinetic_eigenvalues")
    return Traits(
        has_mirrors=has_mirrors and all(_own_parts_are_symmetric(model, axis) for axis in SPACE_AXES),
        is_reversible=_own_parts_are_symmetric(model, TIME_AXIS),
        own_bands=own_bands,
        has_hot_spots=not own_bands and _scatters_by_q(model),
    )


@cached_if_frozen
@torch.no_grad()
def is_linear_in_r(model: "SpinFermionModel") -> bool:
    """Return whether r enters the weight only as exp(−r · slope(φ)). Only then can samples be reweighted in r."""
    other = model.replace(r=model.r + _OTHER_R)
    (phi,) = model.trial_fields(1)
    slope, other_slope = model.slope(phi, "r"), other.slope(phi, "r")
    return (
        abs(slope - other_slope) <= _SLOPE_ROUNDING * abs(slope)
        and agree(model.vertex_field(phi), other.vertex_field(phi))
        and agree(model.kinetic_eigenvalues(), other.kinetic_eigenvalues())
    )
