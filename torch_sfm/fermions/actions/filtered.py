"""The default action, which takes the first order of the determinant exactly. docs/algorithm.md derives it."""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sfm.fermions.actions.base import Pseudofermions
from torch_sfm.fermions.actions.flavors import FilteredFlavors, Flavors
from torch_sfm.fermions.actions.schur import SchurAction
from torch_sfm.fermions.matrices.schur import SchurComplement, takes_whole_forces, whole_force
from torch_sfm.fermions.solver import Solver
from torch_sfm.kernel.interface import ModeTables, PolynomialTerm
from torch_sfm.solvers.polynomial import Polynomials, make_probe

log = logging.getLogger(__name__)

# The polynomials are given up after about three recent mishaps.
_MISHAP = 8.0  # a ΔH that a well-tuned trajectory all but never has
_MISHAPS_KEPT = 0.99  # the share of their count that outlasts a trajectory
_MOST_MISHAPS = 2.5


class FilteredAction(SchurAction):
    """The default action, which computes the largest part of the determinant exactly and so has the least noise.

    As in SchurAction, the determinant is that of a known table S̄ times that of an operator 1 + E, with a small E.
    Most of the pseudofermions' noise is of first order in E. Here that order is taken out of them and computed as the
    trace Tr E, which has no noise:

        S = |f(E)ζ|² − Nf Re Tr E − 2 Nf Σ log|S̄|,      f(E) = [exp(E) / (1 + E)]^(Nf/2)

    The filter f has no first order in E, so the force has about a tenth of the variance of SchurAction's.
    With a coupling to the density, E is itself of first order in the field, and Tr E² is taken out too.

    Only the two ends of a trajectory need f exactly. In between, the force may be that of fixed `polynomials`, which
    the tuner ForceTolerance fits to f. That takes no inner products and no stopping test, and so is much faster. If
    the chain later reaches fields that they do not suit, as in a second state, they are given up.

    One pseudofermion ζ carries all flavors. For odd Nf the filter takes a root, so 1 + E must have no eigenvalue on
    the negative axis. Once one comes near it, the odd flavor gets a slower but safe pseudofermion of its own.

    Args:
        tolerance: The relative error of the force's solves. It bears on the acceptance, not on exactness.
            None leaves it to the tuners.
        restart: The number of iterations after which GMRES starts again from its residual, from 1 to 200. With this
            action, only the observables use that solver.
        max_iterations: The most applications of E in one solve. The filter itself never takes more than 200.
        kernel: The code that applies E: "torch", or the compiled "generic", "avx2" or "avx512". "auto" takes the
            fastest that can run.
        root: How an odd flavor is treated. "auto" changes to the safe root only once it must, and "hermitian" takes
            it from the start.
    """

    polynomials: Polynomials | None = None  # with none, every force is adaptive
    _mishaps = 0.0
    _is_filtered = True

    def unfiltered(self) -> SchurAction:
        """Return a SchurAction with the same arguments, which works on the same solver."""
        tolerance = None if self.tolerance_is_free else self.tolerance
        action = SchurAction(tolerance, self.restart, self.max_iterations, self.kernel, self.root)
        action.bind_to_solver(self.fast_solver)
        return action

    def _fast_flavors(self) -> list[Flavors]:
        f = self.fast_solver.matrix_kind.filter(self._n_fast / 2)
        return [FilteredFlavors(self._count, f)] if self._n_fast else []

    @property
    def _is_filter_alone(self) -> bool:
        """Whether the filter gives the whole force, so that no safe root and no subclass adds to it."""
        return not self._hermitian and type(self).gradient is SchurAction.gradient

    @property
    def takes_polynomials(self) -> bool:
        """Whether `polynomials` can give its force. That takes a Schur complement, no safe root, and this gradient."""
        return self.fast_solver.matrix_kind is SchurComplement and self._is_filter_alone

    def fresh_gradient(self, phi: Tensor, generator: torch.Generator, tolerance: float) -> Tensor:
        if not self._is_filter_alone:
            return super().fresh_gradient(phi, generator, tolerance)
        (flavors,) = self._flavors
        assert isinstance(flavors, FilteredFlavors)
        scaled = self.fast_solver.on(phi)
        terms = flavors.mean_force_terms(scaled, scaled.kernel.noise(generator), tolerance)
        return scaled.gradient(terms, self._n_filtered)

    def polynomial_probe(self, phi: Tensor, pseudofermions: Pseudofermions, tolerance: float) -> np.ndarray:
        """Return what a fit of the `polynomials` needs of one field.

        Args:
            phi: The boson field.
            pseudofermions: The ζ that `heat_bath` drew.
            tolerance: The relative error of the solves behind it.
        """
        (flavors,), (source,) = self._flavors, pseudofermions
        assert isinstance(flavors, FilteredFlavors)
        left, right = flavors.expansions(SchurComplement(self.fast_solver, phi), source, tolerance)
        return make_probe(flavors.f, left.matrix, right.matrix)

    def mode_gradient(self, q: Tensor, modes: ModeTables, pseudofermions: Pseudofermions, is_careful: bool) -> Tensor:
        if is_careful or not (self.polynomials and self.takes_polynomials):
            return super().mode_gradient(q, modes, pseudofermions, is_careful)
        solver, boson = self.fast_solver, self.model.action
        term = PolynomialTerm(pseudofermions[0], self.polynomials)
        for _ in range(2):  # E is applied on the right side, and E† on the left
            self._count(self.polynomials.degree)
        if takes_whole_forces(solver):
            rest = boson.rest_gradient(self.fourier.from_modes(q, modes.field_scale)) if boson.has_rest else None
            return whole_force(solver, q, modes, term, rest)
        return self._through_sites(q, modes, lambda phi: SchurComplement(solver, phi).gradient(term, self._n_filtered))

    def adapt(self, record: dict[str, float]) -> None:
        super().adapt(record)
        is_mishap = record.get("delta_h", 0) > _MISHAP
        self._mishaps = _MISHAPS_KEPT * self._mishaps + is_mishap if self.polynomials else 0.0
        if self._mishaps > _MOST_MISHAPS:
            log.debug("the force's polynomials do not suit the latest fields, so all forces are now adaptive")
            self.polynomials = None

    def state_dict(self) -> dict[str, Any]:
        weights = [part.tolist() for part in self.polynomials or ()]
        return super().state_dict() | {"polynomials": weights, "mishaps": self._mishaps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        weights = state.get("polynomials") if self.tolerance_is_free else None
        self.polynomials = Polynomials(*map(np.array, weights)) if weights else None
        self._mishaps = state.get("mishaps", 0.0)


def measuring_action(solver: Solver, samplers_action: object) -> SchurAction:
    """Return an action on a chain's `solver` for its observables, given the action of its sampler or None."""
    if isinstance(samplers_action, SchurAction):
        return samplers_action
    # A sampler with another action may be there because the filter does not converge.
    kind = FilteredAction if samplers_action is None else SchurAction
    action = kind(root="hermitian")  # nothing would switch it to the safe root when it needs to
    action.bind_to_solver(solver)
    return action
