"""One term of the boson's action, and a sum of them."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_sfm.lattice.fourier import SPACETIME
from torch_sfm.model.gradients import SMALL_FIELD, autograd_gradient, check_gradient, check_result
from torch_sfm.replaceable import Replaceable

if TYPE_CHECKING:
    from torch_sfm.model.spin_fermion import SpinFermionModel

_PARAMETER_STEP = 1e-4  # of the finite differences in a parameter; their relative error is about its square
_CHECKED_DIRECTIONS = 3  # a wrong gradient can be right by chance along one


class Term(Replaceable):
    """The base of a term in the boson's action S_B. A subclass defines `value`, and may define `gradient` for speed.

    Terms are added with `+`, and given to a model as its argument `terms`. The model keeps copies of them.

    Examples:
        >>> from torch_sfm import SpinFermionModel, Term
        >>> class Anisotropy(Term):
        ...     def __init__(self, strength):
        ...         self.strength = strength
        ...
        ...     def value(self, model, phi):
        ...         return model.dtau * self.strength * phi[2].square().sum()
        >>> model = SpinFermionModel(L=4, beta=0.4, terms=Anisotropy(0.5))
        >>> model.settings["terms"]
        {'anisotropy': {'name': 'Anisotropy', 'strength': 0.5}}
    """

    def __init__(self) -> None:
        pass

    @abstractmethod
    def value(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        """Return the term as a single number. It is a sum over sites and slices, and so has a factor `model.dtau`.

        Args:
            model: The model that the term belongs to.
            phi: The boson field, of shape `model.field_shape`.
        """

    def gradient(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        """Return the derivative of `value` with respect to φ. By default, autograd computes it in double precision.

        Args:
            model: The model that the term belongs to.
            phi: The boson field. The result has the same shape and precision.
        """
        return autograd_gradient(partial(self.value, model), phi.double()).to(phi.dtype)

    def slope(self, model: "SpinFermionModel", phi: Tensor, parameter: str) -> float:
        """Return the derivative of `value` with respect to a parameter. By default, it is a finite difference.

        Args:
            model: The model that the term belongs to.
            phi: The boson field, in double precision.
            parameter: The name of an argument of the model, such as "r", or else of this term.
        """
        amounts = [0, _PARAMETER_STEP, 2 * _PARAMETER_STEP]  # upwards only, since u = 0 cannot be lowered
        if parameter in model._arguments():
            values = [self.value(model._raised(parameter, amount), phi) for amount in amounts]
        elif parameter in self._arguments():
            values = [self._raised(parameter, amount).value(model, phi) for amount in amounts]
        else:
            return 0.0
        return float(4 * values[1] - 3 * values[0] - values[2]) / (2 * _PARAMETER_STEP)  # right to second order

    def curvature(self, model: "SpinFermionModel") -> Tensor | float:
        """Return the second derivative at φ = 0 for each Fourier mode, of shape (N, L, Ly), which one loop needs.

        By default, it is probed on the first component at the first site, and taken to be the same everywhere.

        Args:
            model: The model that the term belongs to.
        """
        # A spike on one site holds every mode equally, so the transform of the response gives all curvatures.
        spike = torch.zeros(model.field_shape, dtype=torch.float64, device=model.device)
        spike[0, 0, 0, 0] = SMALL_FIELD
        up, down = (self.gradient(model, sign * spike)[0] for sign in (1, -1))
        return torch.fft.fftn((up - down) / (2 * SMALL_FIELD), dim=SPACETIME).real

    def check_gradient(self, model: "SpinFermionModel") -> None:
        """Raise SettingError unless `gradient` agrees with finite differences of `value`, on a random field.

        Every chain does this before its first trajectory.

        Args:
            model: The model on whose lattice the term is tried.
        """
        name = self._method_name(model)
        source = "autograd" if type(self).gradient is Term.gradient else f"{type(self).__name__}.gradient"
        phi, *directions = model.trial_fields(1 + _CHECKED_DIRECTIONS)
        with torch.no_grad():
            check_result(name, self.value(model, phi), ())
            gradient = self.gradient(model, phi)
            check_result(source, gradient, model.field_shape)
            for direction in directions:
                check_gradient(name, partial(self.value, model), gradient, phi, direction, source)

    def _method_name(self, model: "SpinFermionModel") -> str:
        """Return how messages name the method that gives this term's value."""
        return f"{type(self).__name__}.value"

    def __add__(self, other: "Term") -> "TermSum":
        return TermSum(self, other) if isinstance(other, Term) else NotImplemented


class TermSum(Term):
    """Several terms, which `+` has joined. A loop over the sum gives them one by one.

    Args:
        *terms: The terms. A sum among them is taken apart.
    """

    def __init__(self, *terms: Term) -> None:
        self._terms = [part for term in terms for part in (term if isinstance(term, TermSum) else [term])]

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self))

    def value(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        return sum((term.value(model, phi) for term in self), phi.new_zeros(()))

    def gradient(self, model: "SpinFermionModel", phi: Tensor) -> Tensor:
        first, *others = [term.gradient(model, phi) for term in self] or [torch.zeros_like(phi)]
        return sum(others, first)

    def slope(self, model: "SpinFermionModel", phi: Tensor, parameter: str) -> float:
        return sum(term.slope(model, phi, parameter) for term in self)

    def curvature(self, model: "SpinFermionModel") -> Tensor | float:
        return sum(term.curvature(model) for term in self)

    def check_gradient(self, model: "SpinFermionModel") -> None:
        for term in self:
            term.check_gradient(model)

    def _freeze(self) -> None:
        for term in self:
            term._freeze()
        super()._freeze()
