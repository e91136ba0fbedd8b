"""The tuner that moves the model itself: r to a correlation ratio, and μ to a density.

After each round of the warm-up it corrects theory by what was measured, and moves to where that puts the target. For
r, the theory is the mean-field potential of the order, and the correction comes from the force on it. For μ, it is the
filling of free fermions. In the search, only the latest rounds count. After that the tuner averages over ever more
rounds, so that the noise dies away, as does the MuTuner of Miles et al., Phys. Rev. E 105, 045311 (2022).
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.arguments import as_python
from torch_sfm.chain import Chain
from torch_sfm.chain.force import force_on_order
from torch_sfm.chain.rounds import round_ends, search_end
from torch_sfm.errors import NumericalError, SettingError, require
from torch_sfm.lattice.fourier import squared_modulus
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.traits import is_linear_in_r
from torch_sfm.observables import Green, OrderParameter
from torch_sfm.observables.green import inverse_diagonal, occupation
from torch_sfm.observables.order_parameter import slow_quantities
from torch_sfm.theory.filling import Filling, read_density, shift_mu
from torch_sfm.theory.one_loop import r_for_ratio
from torch_sfm.theory.order_potential import FORCE_SUMS, mean_field_potential
from torch_sfm.tuners.schedule import Tuner

log = logging.getLogger(__name__)

_SHORTEST_WARMUP = 10  # trajectories
_DENSITY_TOLERANCE = 1e-3  # of the solves; their error is far below the noise
_FORGOTTEN_SHARE = 0.25  # of the rounds since the search; the oldest were furthest from the target
# The force on a small order is mostly noise. A single round that has seen no other could send r deep into order.
_FEWEST_ROUNDS_OF_FORCES = 3
_HIGHEST_PEAK = 4.0  # of `_peak_elsewhere` in a field with no order but at q = 0; it is about 1 at a critical point
_BACKING_OFF = 4  # the power by which the wanted χ(0,0) falls beyond that; it must melt the domains
_FASTEST_GROWTH = 2.0  # the factor by which χ(0,0) may grow in one round; a faster quench freezes domains in
_REST_FOR_FULL_STEP = 0.25  # of 1 − R; down to here, χ(0,q₁) hardly moves with r
_HALVINGS = 30  # of a step in r that would leave the weight without a norm
_DECIMALS = 6  # of the values to which the model moves, so that they can be typed


class _Means(NamedTuple):
    """The means over some rounds: of the model, and of what was measured."""

    r: float
    mu_x: float
    mu_y: float
    chi: float
    chi_q1: float
    elsewhere: float  # the result of `_peak_elsewhere`
    density_x: float
    density_y: float


_FORCES = 1 + len(_Means._fields)  # the place in a round's sums at which those of the forces begin


def _peak_elsewhere(model: SpinFermionModel, phi: Tensor) -> float:
    """Return the largest static χ beside q = 0, in units of the free critical boson's at the first q."""
    static = model.beta * squared_modulus(torch.fft.fft2(phi.mean(1), norm="ortho")).sum(0)
    if driven := model.vertex.driven_mode:  # what the mean density pushes on is no order
        static[driven] = 0
    stiffness = (2 * math.sin(math.pi / max(model.lattice.sizes))) ** 2
    return float(static.flatten()[1:].max()) * stiffness / model.n_components


def _mu(model: SpinFermionModel) -> np.ndarray:
    return np.array([band.mu for band in model.band_pair])


def _is_valid_r(model: SpinFermionModel, r: float) -> bool:
    try:
        model.replace(r=r)
    except SettingError:
        return False
    return True


class ModelTuner(Tuner):
    """Moves r, μ or both during the warm-up, until the model has a wanted correlation ratio and density.

    The model is then frozen, and is `chain.model`. It misses the targets by the warm-up's noise. The analysis removes
    the miss in r by reweighting, and gives `r_at_target`.

    Args:
        correlation_ratio: The wanted R = 1 − χ(0,q₁)/χ(0,0), between 0 and 1. At 0.75 the correlation length is 0.28 L.
        density: The wanted `density_x` + `density_y`, for which both μ move alike. A pair [nx, ny] moves each.
        start: "theory" starts from the μ of free fermions and the r of one loop, and "model" from the model's own.

    Examples:
        >>> from torch_sfm import HMC, Chain, SpinFermionModel, default_tuners
        >>> from torch_sfm.observables import OrderParameter
        >>> callbacks = [HMC(), *default_tuners(), ModelTuner(correlation_ratio=0.75), OrderParameter()]
        >>> chain = Chain(SpinFermionModel(L=4, beta=0.4, r=5.0), callbacks, warmup=40, samples=0).run()
        >>> chain.model.r < 5.0
        True
    """

    order = -1  # before the sampler, whose first field and whose bias depend on the model
    saved = ("sums", "rounds", "latest")

    def __init__(
        self,
        correlation_ratio: float | None = None,
        density: float | Sequence[float] | None = None,
        start: Literal["theory", "model"] = "theory",
    ) -> None:
        require(correlation_ratio is not None or density is not None, "correlation_ratio or density is needed")
        require(
            correlation_ratio is None or 0 < correlation_ratio < 1,
            f"correlation_ratio is {correlation_ratio}: it must lie between 0, far from order, and 1, deep in it",
        )
        require(start in ("theory", "model"), f"start is {start!r}: choose theory or model")
        self.correlation_ratio = correlation_ratio and float(correlation_ratio)
        self.density = None if density is None else read_density(as_python(density), "density")
        self.start = start

    def setup(self, chain: Chain) -> None:
        """Refuse a chain whose model cannot be tuned.

        Args:
            chain: The chain that this tuner is to serve.
        """
        model = chain.model
        require(chain.warmup >= _SHORTEST_WARMUP, f"a target needs a run.warmup of {_SHORTEST_WARMUP} or more")
        if self.correlation_ratio:
            require(
                not model.is_customised or is_linear_in_r(model),
                "target.correlation_ratio needs an action that is linear in r, since the samples are reweighted in r",
            )
            require(
                any(isinstance(each, OrderParameter) and each.every == 1 for each in chain.callbacks),
                "target.correlation_ratio needs observables.order_parameter on every sample: switch it on",
            )
        require(
            not self.density or any(isinstance(each, Green) for each in chain.callbacks),
            "target.density needs observables.green, by which the analysis checks the density: switch it on",
        )
        if self.density and model.traits.own_bands:
            raised = model.replace(bands=shift_mu(model, np.ones(2)))
            require(
                torch.allclose(raised.band_energies(), model.band_energies() - 1)
                and not model.overrides("kinetic_eigenvalues"),
                f"target.density moves the μ of model.bands, and the bands of {type(model).__name__} do not follow it: "
                "let band_energies subtract the μ of self.band_pair",
            )
        self.sums = np.zeros(_FORCES + math.prod(FORCE_SUMS))  # of the weight, of the weighted means, and of the forces
        self.rounds = np.zeros((0, len(self.sums)))  # the pooled sums of each round
        self.latest: list[float] = []  # the means behind the latest move

    def on_start(self, chain: Chain) -> None:
        if chain.step == 0 and self.start == "theory":
            chain.move_to(self.guess(chain.first_model))

    def guess(
        self, model: SpinFermionModel, known: tuple[SpinFermionModel, SpinFermionModel] | None = None
    ) -> SpinFermionModel:
        """Return the model at which theory puts the targets: free fermions for μ, and one loop for r.

        Args:
            model: The model that is to be tuned.
            known: For a similar lattice, its guess and its tuned model. Theory is taken to be off by as much here.
        """
        guessed, found = known or (model, model)
        if self.density:
            correction = _mu(found) - _mu(guessed)
            model = self._with_mu(model, _mu(model) + Filling(model).shifts_for(self.density) + correction)
        if self.correlation_ratio:
            model = self._towards(model, r_for_ratio(model, self.correlation_ratio) + found.r - guessed.r, margin=1)
        return model

    def on_warmup_step(self, chain: Chain) -> None:
        with suppress(NumericalError):  # a sampler that is still untuned can reach a field where a solve fails
            self.sums = self.sums + self._measure(chain)
        if chain.step in round_ends(chain.warmup):
            self.rounds = np.vstack([self.rounds, self.pool_numbers(chain, self.sums)])
            self.sums = np.zeros_like(self.sums)
            self._move(chain)
        if chain.step == chain.warmup and chain.index == 0:
            log.info("Tuned:  r = %g, and μ = %g and %g", chain.model.r, *_mu(chain.model))

    def curves(self, chain: Chain) -> dict[str, float]:
        means = _Means(*self.latest) if self.latest else None
        curves: dict[str, float] = {}
        if self.correlation_ratio:
            curves |= {"r": chain.model.r, "correlation_ratio": 1 - means.chi_q1 / means.chi if means else math.nan}
        if self.density:
            curves |= dict(zip(("mu_x", "mu_y"), _mu(chain.model), strict=True))
            curves["density"] = means.density_x + means.density_y if means else math.nan
        return curves

    def _measure(self, chain: Chain) -> np.ndarray:
        """Return what the chain's field adds to `sums`."""
        model, phi, generator = chain.model, chain.state.phi, chain.generator(self)
        densities = [0.0, 0.0]
        if self.density:
            diagonal = inverse_diagonal(chain.propagator(phi, _DENSITY_TOLERANCE), generator)
            densities = occupation(model, diagonal).mean((1, 2)).tolist()
        slow = slow_quantities(model, phi)
        means = [model.r, *_mu(model), slow["chi"], slow["chi_q1"], _peak_elsewhere(model, phi), *densities]
        forces = force_on_order(chain, generator) if self.correlation_ratio else np.zeros(FORCE_SUMS)
        return np.concatenate([chain.state.weight * np.array([1, *means]), forces.ravel()])

    def _move(self, chain: Chain) -> None:
        """Move the model by what the latest rounds have measured."""
        since_search = sum(search_end(chain.warmup) < end <= chain.step for end in round_ends(chain.warmup))
        count = max(since_search - int(_FORGOTTEN_SHARE * since_search), 1)
        weight, *weighted = self.rounds[-count:, :_FORCES].sum(axis=0).tolist()
        forces = self.rounds[-max(count, _FEWEST_ROUNDS_OF_FORCES) :, _FORCES:].sum(axis=0)
        if weight > 0:
            self.latest = [value / weight for value in weighted]
            chain.move_to(self._next_model(chain.model, _Means(*self.latest), forces.reshape(FORCE_SUMS)))

    def _next_model(self, model: SpinFermionModel, means: _Means, forces: np.ndarray) -> SpinFermionModel:
        if self.correlation_ratio:
            # At a high ratio, χ(0,q₁) falls steeply as χ(0,0) rises. A full step would then overshoot.
            rest = 1 - self.correlation_ratio
            share_of_step = min(math.sqrt(rest / _REST_FOR_FULL_STEP), 1)
            wanted = means.chi * (means.chi_q1 / rest / means.chi) ** share_of_step
            wanted = min(wanted, _FASTEST_GROWTH * max(means.chi, 2 * means.chi_q1))
            # With domains, or with order at another momentum, a lower r would only deepen that. So it backs off.
            wanted *= min(_HIGHEST_PEAK / means.elsewhere, 1) ** _BACKING_OFF
            model = self._towards(model, mean_field_potential(model).corrected(forces).r_for(wanted), margin=2)
        if self.density:
            step = Filling.with_scattering(model).step(np.array([means.density_x, means.density_y]), self.density)
            model = self._with_mu(model, np.array([means.mu_x, means.mu_y]) + step)
        return model

    def _with_mu(self, model: SpinFermionModel, mu: np.ndarray) -> SpinFermionModel:
        shifts = (mu - _mu(model)).round(_DECIMALS)
        if not isinstance(self.density, list):  # rounding must not change the difference of the two μ
            shifts[1] = shifts[0]
        return model.replace(bands=shift_mu(model, shifts))

    @staticmethod
    def _towards(model: SpinFermionModel, r: float, margin: float) -> SpinFermionModel:
        """Return the model at r, or as near it as leaves `margin` times the step before the weight loses its norm."""
        step = r - model.r
        for _ in range(_HALVINGS):
            if _is_valid_r(model, round(model.r + margin * step, _DECIMALS)):
                return model.replace(r=round(model.r + step, _DECIMALS))
            step /= 2
        return model
