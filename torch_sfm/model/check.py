"""Makes sure that a chain will sample the weight that the model defines, and that this weight makes sense."""

import psutil
import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.lattice.fourier import reflect
from torch_sfm.limits import MOST_SITES
from torch_sfm.model.gradients import autograd_gradient, check_gradient, check_result
from torch_sfm.model.kernel_vertex import KernelVertex
from torch_sfm.model.spin_fermion import SpinFermionModel
from torch_sfm.model.traits import agree

BYTES_PER_TABLE_SITE = 150  # the tables of a one-loop calculation, which every chain makes too
_ROUNDING = 1e-5  # a relative difference that is no fault, even if a subclass works in single precision


def _check_vertex_field(model: SpinFermionModel, phi: Tensor, direction: Tensor, weights: Tensor) -> None:
    """Raise SettingError unless `vertex_field` gives a field, whose derivative autograd can take."""

    def projection(field: Tensor) -> Tensor:
        return (weights * model.vertex_field(field)).sum()

    name = f"{type(model).__name__}.vertex_field"
    check_result(name, model.vertex_field(phi), model.field_shape)
    check_gradient(name, projection, autograd_gradient(projection, phi), phi, direction, "autograd")


def _check_matrix(model: SpinFermionModel, phi: Tensor, psi: Tensor) -> None:
    """Raise SettingError unless the model's `D` is the matrix that the kernel will be given."""
    mapping = KernelVertex(model)
    field = mapping.coupling * mapping.field(phi)
    image = model.apply_table(model.kinetic_eigenvalues(), psi) + model.vertex.apply(field, psi)
    spinor, image = model.slices.from_kernel(model, field, psi, image)
    require(
        agree(image, model.D(phi, spinor), _ROUNDING),
        f"{type(model).__name__}.D is not the matrix that its kinetic table, its vertex field and model.Q make, and "
        "only such a matrix can be sampled. Override vertex_field or band_energies in place of D, and set model.Q in "
        "place of overriding stagger",
    )


def _check_kinetic_table(model: SpinFermionModel) -> None:
    """Raise SettingError unless K is a function of the fermions' momenta that keeps time reversal."""
    name = type(model).__name__
    kinetic = model.kinetic_eigenvalues()
    # A further twist of 2π along each axis moves every momentum on to the next one.
    further = model.replace(twist=[part + 2 for part in model.twist]).kinetic_eigenvalues()
    require(
        not any(model.twist) or agree(further, kinetic.roll((-1, -1), (-2, -1)), _ROUNDING),
        f"the bands of {name} do not follow model.twist: take their momenta from self.fermion_momenta(), and not "
        "from 2πn/L",
    )
    # Time reversal takes K(θ, k) to the conjugate of K(−θ, −k). Flipping the axis of θ = (2n+1)π/N negates it.
    opposite = model.replace(twist=[-part for part in model.twist]).kinetic_eigenvalues()
    require(
        agree(kinetic, reflect(reflect(opposite.flip(1), -1), -2).conj(), _ROUNDING),
        f"the kinetic table of {name} breaks time reversal, so its determinant would be complex: keep ε(−k) = ε(k), "
        "and use model.twist to shift the momenta",
    )


def check_volume(model: SpinFermionModel) -> None:
    """Raise SettingError if the lattice is too large for any table to be made."""
    require(
        model.lattice.volume <= MOST_SITES,
        f"the lattice has {model.lattice.volume:.3g} sites in space and time, and no machine's memory holds more than "
        f"{MOST_SITES:g}: lower model.L or model.beta, or raise model.dtau",
    )
    needed = BYTES_PER_TABLE_SITE * model.lattice.volume
    require(
        needed <= psutil.virtual_memory().total,
        f"model.L = {model.L} at model.beta = {model.beta:g} needs {needed / 1e9:.3g} GB of memory for its tables "
        "alone, which is more than this machine has: use a smaller lattice",
    )


def check_time_step(model: SpinFermionModel) -> None:
    """Raise SettingError if one time step is too long for the bands' energies."""
    check_volume(model)
    largest = float(model.band_energies().abs().max())
    limit = model.slices.largest_step_energy
    require(
        model.dtau * largest < limit,
        f"model.dtau is {model.dtau:g}, and the bands reach |ε| = {largest:.3g}: with {model.slicing} slices their "
        f"product must stay below {limit:g}, or the results mean nothing. Lower model.dtau well below "
        f"{limit / largest:.2g}, or give the hoppings in units of the largest one; for a file of Wannier90, "
        "model.bands.unit does that",
    )


@torch.no_grad()
def check_model(model: SpinFermionModel) -> None:
    """Raise SettingError unless what will be sampled equals the model's own action and `D`, on a random field.

    Of a built-in model only the time step is checked, as a large lattice would need much memory.
    """
    check_time_step(model)
    if not model.is_customised:
        return
    model.action.terms.check_gradient(model)
    phi, direction, weights = model.trial_fields(3)
    _check_vertex_field(model, phi, direction, weights)
    generator = torch.Generator(model.device).manual_seed(0)
    psi = torch.randn((2, 2, *model.lattice.shape), dtype=torch.complex128, generator=generator, device=model.device)
    _check_matrix(model, phi, psi)
    _check_kinetic_table(model)
