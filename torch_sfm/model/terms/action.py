"""The terms that every model has, and all terms of one model together, in the form that samplers use.

The built-in terms take their parameters from the model, and have hand-written gradients.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sfm.lattice.fourier import SPACETIME, from_modes, squared_modulus, to_modes
from torch_sfm.model.terms.term import Term, TermSum

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel

# The methods of a model by which a subclass can change the boson's action.
ACTION_METHODS = ("boson_action", "local_action", "quartic_action", "quartic_gradient", "boson_eigenvalues")


class FreeBoson(Term):
    """The derivatives and the term of r. They add up to ½ Σ eigenvalue · |φ̂|² over the Fourier modes φ̂."""

    def value(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        power = squared_modulus(torch.fft.fftn(phi, dim=SPACETIME, norm="ortho"))
        return (model.boson_eigenvalues() * power).sum() / 2

    def gradient(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        return from_modes(model.lattice.kept_modes(model.boson_eigenvalues()).to(phi.dtype) * to_modes(phi))

    def slope(self, model: "SpinFermionModel", phi: Tensor, parameter: str) -> float:
        if parameter == "r":
            return model.dtau / 2 * float(phi.square().sum())
        return super().slope(model, phi, parameter)

    def curvature(self, model: "SpinFermionModel") -> Tensor:
        return model.boson_eigenvalues()


class Quartic(Term):
    """Δτ (u/4) Σ (φ²)²."""

    def value(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        return model.dtau * model.u / 4 * phi.square().sum(0).square().sum()

    def gradient(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        return model.dtau * model.u * phi.square().sum(0) * phi

    def curvature(self, model: "SpinFermionModel") -> float:
        return 0.0


class MassMap(Term):
    """Δτ Σ (r_map/2) φ², the part of r that depends on the site."""

    def value(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        return model.dtau / 2 * (phi.new_tensor(model.r_map) * phi.square()).sum()

    def gradient(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        return model.dtau * phi.new_tensor(model.r_map) * phi

    def curvature(self, model: "SpinFermionModel") -> float:
        """Return the map's mean. Its other Fourier modes scatter one mode of φ into another, and are left out."""
        return 0.0 if model.r_map is None else model.dtau * float(model.r_map.mean())


class Background(Term):
    """−Nf (wx + wy) Σ exp(iQ·r) v. It is the −1 in a coupling to n − 1, where w is the weight of a band's density n."""

    def value(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        potential = model.stagger() * model.vertex_field(phi)
        return -model.n_flavors * sum(model.vertex.band_weights) * potential.sum()

    def curvature(self, model: "SpinFermionModel") -> Tensor | float:
        return super().curvature(model) if model.overrides("vertex_field") else 0.0


def background_terms(model: "SpinFermionModel") -> list[Term]:
    """Return the `Background` in a list, unless it is zero."""
    return [Background()] if sum(model.vertex.band_weights) else []


class OverriddenAction(Term):
    """Whatever a subclass's `boson_action` returns. It takes the place of all the terms above."""

    def value(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        return model._without_terms().boson_action(phi)

    def curvature(self, model: "SpinFermionModel") -> Tensor | float:
        # The probe feels the r of its own site, and the mean r is wanted.
        local_excess = 0 if model.r_map is None else float(model.r_map[0, 0] - model.r_map.mean())
        return super().curvature(model) - model.dtau * local_excess

    def _method_name(self, model: "SpinFermionModel") -> str:
        return f"{type(model).__name__}.boson_action"


class BosonAction:
    """The boson's action, split as S_B = ½ Σ eigenvalues · |φ̂|² + rest(φ), where φ̂ are the Fourier modes of φ.

    A sampler works with the modes, so the first part costs it no transform. A model's own is `model.action`.

    Attributes:
        terms: All terms: the built-in ones that are not zero, and then the user's.
        has_rest: Whether there is any term beside the free boson's.
    """

    def __init__(self, model: "SpinFermionModel") -> None:
        self.model = model
        self._is_overridden = model.overrides(*ACTION_METHODS)
        rest: list[Term] = [OverriddenAction()]
        if not self._is_overridden:
            rest = ([Quartic()] if model.u else []) + ([] if model.r_map is None else [MassMap()])
            rest += background_terms(model)
        self._rest = TermSum(*rest, model.terms)
        self.has_rest = len(self._rest) > 0
        self.terms = self._rest if self._is_overridden else FreeBoson() + self._rest

    def value(self, phi: Tensor) -> Tensor:
        """Return S_B, summed in double precision."""
        return self.terms.value(self.model, phi.double())

    def eigenvalues(self) -> Tensor:
        """Return the eigenvalues, in the layout of `to_modes`. They are zero if a subclass has made it all rest."""
        eigenvalues = self.model.lattice.kept_modes(self.model.boson_eigenvalues())
        return torch.zeros_like(eigenvalues) if self._is_overridden else eigenvalues

    def rest(self, phi: Tensor) -> float:
        """Return the part of S_B that `eigenvalues` leaves out."""
        return float(self._rest.value(self.model, phi)) if self.has_rest else 0.0

    def rest_gradient(self, phi: Tensor) -> Tensor:
        """Return the derivative of `rest` with respect to φ."""
        return self._rest.gradient(self.model, phi)

    def curvature(self) -> Tensor:
        """Return the second derivative of S_B at φ = 0 for each mode, of shape (N, L, Ly)."""
        return torch.as_tensor(self.terms.curvature(self.model))
