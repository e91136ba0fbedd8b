"""χ⁻¹ − χ⁻¹(0,0) along ω and over q, which every fit starts from."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.grouping import size_text
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.estimates.symmetries import near_symmetries
from torch_sfm.errors import require
from torch_sfm.lattice import Lattice
from torch_sfm.model import SpinFermionModel
from torch_sfm.statistics import gamma_method, jackknife
from torch_sfm.storage import Run

Estimator = Literal["auto", "plain", "identity"]
Direction = tuple[int, int]  # in the plane of q: (1, 0) and (0, 1) are the axes, and (1, 1) is the diagonal
DIAGONAL = (1, 1)

# The shares that the identity estimator may have in χ⁻¹(0,0). They are few, so that the choice hardly fits the noise.
_IDENTITY_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_FEWEST_FOR_SHARE = 30  # with fewer measurements, the errors by which the share is chosen are too rough


def check_estimator(estimator: str) -> None:
    require(estimator in get_args(Estimator), "the estimator must be auto, plain or identity")


class Cuts(NamedTuple):
    """Two cuts through χ⁻¹(ω,q) − χ⁻¹(0,0), at non-negative ω and q.

    Attributes:
        dynamic: Its values over ω, at q = 0.
        static: Its values over qx and qy, at ω = 0. They are averaged over the reflections and the exchange of qx
            and qy, as far as those nearly hold.
    """

    dynamic: np.ndarray
    static: np.ndarray

    def along(self, direction: Direction) -> np.ndarray:
        """Return the static values on the ray from q = 0 in one direction, at its `momenta_along`."""
        ends = (np.array(self.static.shape) - 1) * direction  # the indices at which the ray leaves the zone
        steps = math.gcd(*ends)
        return np.asarray(self.static[tuple(np.outer(ends // steps, np.arange(steps + 1)))])

    @property
    def diagonal(self) -> np.ndarray:
        """The static values along the lattice's diagonal, qx = qy. The paper calls that direction q_x."""
        return self.along(DIAGONAL)


def period(lattice: Lattice, direction: Direction) -> int:
    """Return how many momenta lie on a line through q = 0. On a rectangle's diagonal, qx must meet a value of qy."""
    return math.gcd(lattice.Lx * direction[0], lattice.Ly * direction[1])


def momenta_along(lattice: Lattice, direction: Direction) -> np.ndarray:
    """Return |q| of the momenta on the ray from q = 0 in one direction."""
    count = period(lattice, direction)
    return math.hypot(*direction) * (2 * np.pi / count * np.arange(count // 2 + 1))


def frequencies(model: SpinFermionModel) -> np.ndarray:
    """Return the boson's frequencies from 0 up."""
    return 2 * np.pi / model.beta * np.arange(model.n_slices // 2 + 1)


def _both_cuts(has_swap: bool, table: np.ndarray) -> np.ndarray:
    """Take both cuts from a table over (ω, qx, qy), and join them into the one flat array that a jackknife needs."""
    static = (table[0] + table[0].T) / 2 if has_swap else table[0]
    return np.concatenate([table[:, 0, 0], static.ravel()]).astype(float)


def _apart(lattice: Lattice, both: np.ndarray, at_origin: float = 0) -> Cuts:
    """Take a flat array of `_both_cuts` apart again, and give it another value at ω = q = 0."""
    dynamic, static = np.split(both, [lattice.n_slices // 2 + 1])
    dynamic[0] = static[0] = at_origin
    return Cuts(dynamic, static.reshape(lattice.Lx // 2 + 1, -1))


def one_loop_cuts(model: SpinFermionModel) -> Cuts:
    inverse = _both_cuts(near_symmetries(model).swap, one_loop(model).inverse_chi)
    return _apart(model.lattice, inverse - inverse[0])


def _quietest_identity_share(run: Run) -> float:
    """Return the share s for which (1 − s) · plain + s · identity gives χ⁻¹(0,0) with the smallest error.

    Both estimators have the same mean. Far from order the identity is the quieter one, and in order the plain one.
    """
    if not {"chi", "identity_zero_mode"} <= set(run.scalar_names):
        return 0.0
    chis = []
    virials = []
    weights = []
    columns = run.padded_series("chi"), run.padded_series("identity_zero_mode"), run.weights()
    for chi, virial, weight in zip(*columns, strict=True):
        has_both = np.isfinite(chi) & np.isfinite(virial)
        chis.append(chi[has_both])
        virials.append(virial[has_both])
        weights.append(weight[has_both])
    if sum(map(len, chis)) < _FEWEST_FOR_SHARE:
        return 0.0
    mean_chi = np.average(np.concatenate(chis), weights=np.concatenate(weights))

    def relative_error(share: float) -> float:
        changes = [share * virial - chi / mean_chi for chi, virial in zip(chis, virials, strict=True)]
        return gamma_method(changes, weights=weights).error

    return min(_IDENTITY_SHARES, key=relative_error)


class InverseChi:
    """χ⁻¹(ω,q) − χ⁻¹(0,0) of an ensemble, with jackknife errors. The fits of the exponents start from this.

    There are two estimators of χ⁻¹. The plain one is 1/χ. The other divides the virial that the observable `Identity`
    measures by χ on the same fields, and has less noise. For χ⁻¹(0,0) it is mixed with the plain one, in the
    proportion that has the smallest error, since near order the force on the uniform mode is mostly noise.

    Args:
        summary: An `Ensemble`, such as `summarize` returns. It must have measured the susceptibility.
        estimator: "plain", "identity", or "auto", which is the second if the run has measured enough of it.

    Attributes:
        omega: The frequencies of the dynamic cut, from 0 up.
        qx: The momenta along the first axis of the static cut, from 0 to π. `q` is the same.
        qy: Those along its second axis.
        estimator: The estimator in use, "plain" or "identity".
        identity_share: The share of the identity estimator in χ⁻¹(0,0), from 0 to 1.
        realisations: For an average over disorder in a report, that of each realisation.

    Examples:
        >>> from torch_sfm import SpinFermionModel, sample
        >>> from torch_sfm.analysis import InverseChi
        >>> result = sample(SpinFermionModel(L=4, beta=0.4), warmup=0, samples=8, progress=False)
        >>> chi = InverseChi(result.summary, estimator="plain")
        >>> mean, error = chi.estimate(lambda cuts: cuts.dynamic)
        >>> chi.omega.shape, mean.shape, error.shape
        ((3,), (3,), (3,))
    """

    def __init__(self, summary: Ensemble, estimator: Estimator = "auto") -> None:
        check_estimator(estimator)
        self.summary = summary
        self.model = summary.model
        self.realisations: list[InverseChi] = []
        lattice = self.model.lattice
        stored = map(summary.quarter_blocks, self._stored(estimator))
        self._blocks = [blocks.map(partial(_both_cuts, summary.symmetries.swap)) for blocks in stored]
        # A jackknife needs two blocks with measurements. If the identity has fewer so far, only χ is kept.
        if estimator == "auto" and min(np.count_nonzero(blocks.counts) for blocks in self._blocks) < 2:
            self._blocks = self._blocks[:1]
        self.estimator = "identity" if len(self._blocks) > 1 else "plain"
        self.identity_share = _quietest_identity_share(summary.runs[0]) if self.estimator == "identity" else 0.0
        self.omega = frequencies(self.model)
        self.qx = self.q = momenta_along(lattice, (1, 0))
        self.qy = momenta_along(lattice, (0, 1))

    def __repr__(self) -> str:
        return f"<InverseChi at {size_text(self.model)}, β = {self.model.beta:g}, by the {self.estimator} estimator>"

    def _stored(self, estimator: Estimator) -> list[str]:
        """Return the names of the stored arrays that the estimator needs, with χ first."""
        has_identity = "identity_virial" in self.summary.array_names
        require(has_identity or estimator != "identity", f"{self.summary.runs[0].folder} did not measure the identity")
        more = ["identity_susceptibility", "identity_virial"] if has_identity and estimator != "plain" else []
        return ["susceptibility", *more]

    def estimate(self, function: Callable[[Cuts], np.ndarray | float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the value of any function of χ⁻¹ − χ⁻¹(0,0), and its error from a jackknife over the blocks.

        Args:
            function: It takes the cuts, and returns a number or an array. The cuts have the attributes `dynamic`
                (over `omega`, at q = 0), `static` (over `qx` and `qy`, at ω = 0) and `diagonal` (along qx = qy).
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return jackknife(lambda *means: function(self._cuts(*means)), *self._blocks)

    def _cuts(self, chi: np.ndarray, *identity: np.ndarray) -> Cuts:
        if identity:
            chi_on_same_fields, virial = identity
            inverse = virial / chi_on_same_fields
        else:
            inverse = 1 / chi
        at_zero = (1 - self.identity_share) / chi[0] + self.identity_share * inverse[0]
        return _apart(self.model.lattice, inverse - at_zero)

    @cached_property
    def mean(self) -> Cuts:
        """The cuts themselves, without errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._cuts(*(blocks.mean for blocks in self._blocks))

    @cached_property
    def effective_samples(self) -> Cuts:
        """How many independent samples would give each mode's χ the error that it has. It is nan at ω = q = 0.

        A run stores only sums of χ, so the spread of one sample is taken as that of a Gaussian mode. Any other
        fluctuation adds to the error, and so lowers this count. The static cut holds on the axes and the diagonal.
        """
        mean, error = jackknife(lambda chi: chi, self._blocks[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            # The squared modulus of n complex Gaussian numbers has a relative variance of 1/n.
            counts = (mean / error) ** 2 / self.model.n_components
        dynamic, static = _apart(self.model.lattice, counts, at_origin=np.nan)
        # A momentum is averaged with its mirror image. On an axis that is the same mode, but the swap gives another.
        modes = np.full(static.shape, 2 if self.summary.symmetries.mirrors else 1)
        modes[0] = modes[:, 0] = 2 if self.summary.symmetries.swap else 1
        return Cuts(dynamic, static / modes)

    @cached_property
    def one_loop(self) -> Cuts:
        """The same cuts at one loop, for the run's model."""
        return one_loop_cuts(self.model)
