"""Makes sure that a chain will sample the weight that the model defines, and that this weight makes sense."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.model.lattice import reflect
from torch_sfm.model.parts import BosonAction, KernelVertex, autograd_gradient
from torch_sfm.model.spin_fermion import SpinFermionModel

_ROUNDING = 1e-5  # a relative difference that is no fault, even if a subclass works in single precision
_STEP = 1e-3  # the step of the finite differences that a gradient is compared with
_SLOPE_ERROR = 1e-3  # how far they may differ from autograd, as a share of the typical slope along a random direction


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    return ours.shape == theirs.shape and float((ours - theirs).abs().max()) <= _ROUNDING * float(ours.abs().max())


def _check_gradient(name: str, function: Callable[[Tensor], Tensor], phi: Tensor, direction: Tensor) -> None:
    """Raise SettingError unless autograd's slope of `function` along `direction` equals a finite difference."""
    gradient = autograd_gradient(function, phi)
    slope = float(function(phi + _STEP * direction) - function(phi - _STEP * direction)) / (2 * _STEP)
    require(
        abs(slope - float((gradient * direction).sum())) <= _SLOPE_ERROR * float(gradient.norm()),
        f"autograd does not give the gradient of {name}: write it with smooth torch operations on φ, and without "
        "float(), .item(), .detach(), numpy or random numbers",
    )


def _check_value(name: str, value: object, shape: tuple[int, ...]) -> None:
    """Raise SettingError unless `value`, which the method `name` returned, is a real, finite tensor of this shape."""
    wanted = f"of the shape of φ, {shape}" if shape else "a single number"
    require(
        isinstance(value, Tensor)
        and value.shape == shape
        and value.is_floating_point()
        and bool(value.isfinite().all()),
        f"{name} must return a real and finite tensor, {wanted}",
    )


def _sampled_matrix(model: SpinFermionModel, phi: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
    """Return a spinor and D times it, with D built from the table K and the vertex that the kernel will be given.

    The spinor is `psi` for linear slices. For exponential ones it is chosen so that K + V acts on `psi`.
    """
    vertex = KernelVertex(model)
    field = vertex.coupling * vertex.field(phi)
    kinetic = model.kinetic_eigenvalues()
    product = model.apply_table(kinetic, psi) + model.apply_vertex(field, psi)
    if model.slicing == "linear":
        return psi, product
    # D = b^½ (1 + V/2)⁻¹ (K + V) (1 − K/2)⁻¹ b^½, where b is the free slice and V² is a number on each site.
    root = model.free_slice().sqrt()
    product = (product - model.apply_vertex(field / 2, product)) / (1 - field.square().sum(0) / 4)
    return model.apply_table((1 - kinetic / 2) / root, psi), model.apply_table(root, product)


def _check_fermions(model: SpinFermionModel, phi: Tensor, psi: Tensor) -> None:
    """Raise SettingError unless the model's `D` is the matrix that will be sampled, and has a real determinant."""
    name = type(model).__name__
    spinor, product = _sampled_matrix(model, phi, psi)
    require(
        _agree(product, model.D(phi, spinor)),
        f"{name}.D is not the matrix that its kinetic table and its vertex field make, and only such a matrix can be "
        "sampled. Override vertex_field or band_energies in place of D",
    )
    kinetic = model.kinetic_eigenvalues()
    # Time reversal takes K(θ, k) to the conjugate of K(−θ, −k). Flipping the axis of θ = (2n+1)π/N negates it.
    reversed_kinetic = reflect(reflect(kinetic.flip(1), -1), -2).conj()
    require(
        any(model.twist) or _agree(kinetic, reversed_kinetic),
        f"the kinetic table of {name} breaks time reversal, so its determinant would be complex: keep ε(−k) = ε(k), "
        "and use model.twist to shift the momenta",
    )


def check_time_step(model: SpinFermionModel) -> None:
    """Raise SettingError if one time step is too long for the bands' energies."""
    largest = float(model.band_energies().abs().max())
    limit = model.slices.largest_step_energy
    require(
        model.dtau * largest < limit,
        f"model.dtau is {model.dtau:g}, and the bands reach |ε| = {largest:.3g}: with {model.slicing} slices their "
        f"product must stay below {limit:g}, or the results mean nothing. Lower model.dtau well below "
        f"{limit / largest:.2g}, or give the hoppings in units of the largest one",
    )


def check_model(model: SpinFermionModel) -> None:
    """Raise SettingError unless what will be sampled equals the model's own `boson_action` and `D` on a random field.

    Of a model that overrides nothing only the time step is checked, as a large lattice would need much memory.
    """
    check_time_step(model)
    if not model.is_customised:
        return
    name = type(model).__name__
    generator = torch.Generator(model.device).manual_seed(0)
    options = {"generator": generator, "device": model.device}
    phi, direction, weights = torch.randn((3, *model.field_shape), dtype=torch.float64, **options)  # type: ignore[call-overload]
    with torch.no_grad():
        _check_value(f"{name}.boson_action", model.boson_action(phi), ())
        _check_value(f"{name}.vertex_field", model.vertex_field(phi), model.field_shape)
        if BosonAction(model).is_own:
            _check_gradient(f"{name}.boson_action", model.boson_action, phi, direction)
        if KernelVertex(model).is_own:
            _check_gradient(f"{name}.vertex_field", lambda x: (weights * model.vertex_field(x)).sum(), phi, direction)
        psi = torch.randn((2, 2, *model.lattice_shape), dtype=torch.complex128, **options)  # type: ignore[call-overload]
        _check_fermions(model, phi, psi)
