"""All terms of one model together, in the form that samplers use."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sfm.model.terms.built_in import FreeBoson, MassMap, OverriddenAction, Quartic
from torch_sfm.model.terms.term import Term, TermSum

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel

# The methods of a model by which a subclass can change the boson's action.
ACTION_METHODS = ("boson_action", "local_action", "quartic_action", "quartic_gradient", "boson_eigenvalues")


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
