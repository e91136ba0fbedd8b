"""Which reflections leave the weight as it is. Stored spectra are averaged over those alone."""

from typing import TYPE_CHECKING

import torch

from torch_sfm.model.lattice import SPACETIME, reflect

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel

TIME_AXIS, *SPACE_AXES = SPACETIME
_ROUNDING = 1e-11  # the relative error of double precision, with room for long sums


def _agree(ours: torch.Tensor, theirs: torch.Tensor) -> bool:
    return float((ours - theirs).abs().max()) <= _ROUNDING * float(ours.abs().max())


def _own_parts_are_symmetric(model: "SpinFermionModel", axis: int) -> bool:
    """Return whether a subclass's action, vertex and K keep the reflection of this axis, as tried on a random field."""
    generator = torch.Generator(model.device).manual_seed(0)
    phi = torch.randn(model.field_shape, generator=generator, dtype=torch.float64, device=model.device)
    pairs = [
        (model.boson_action(phi), model.boson_action(reflect(phi, axis))),
        (reflect(model.vertex_field(phi), axis), model.vertex_field(reflect(phi, axis))),
    ]
    kinetic = model.kinetic_eigenvalues()
    # The frequencies θ = (2n+1)π/N hold no zero, so a plain flip negates them. Reversing time also conjugates K.
    reflected_kinetic = kinetic.flip(axis).conj() if axis == TIME_AXIS else reflect(kinetic, axis)
    pairs.append((kinetic, reflected_kinetic))
    return all(_agree(ours, theirs) for ours, theirs in pairs)


def has_mirrors(model: "SpinFermionModel") -> bool:
    """Whether the reflections of x and of y are both symmetries."""
    if any(model.twist) or model.g_map is not None or model.r_map is not None:
        return False
    if not all(band.is_mirror_symmetric for band in model.band_pair):
        return False
    return not model.is_customised or all(_own_parts_are_symmetric(model, axis) for axis in SPACE_AXES)


def is_reversible(model: "SpinFermionModel") -> bool:
    """Whether the reflection of τ is a symmetry. It is for every built-in model, whose slices are Hermitian."""
    return not model.is_customised or _own_parts_are_symmetric(model, TIME_AXIS)
