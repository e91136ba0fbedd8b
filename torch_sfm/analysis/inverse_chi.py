"""χ⁻¹ − χ⁻¹(0,0) along ω and over q, which every fit starts from."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from torch_sfm.analysis.rpa import one_loop
from torch_sfm.analysis.summary import Summary
from torch_sfm.errors import require
from torch_sfm.statistics import jackknife

Estimator = Literal["auto", "plain", "identity"]


class Cuts(NamedTuple):
    """χ⁻¹ − χ⁻¹(0,0), at non-negative ω and q."""

    dynamic: np.ndarray  # over ω, at q = 0
    static: np.ndarray  # over qx and qy, at ω = 0, averaged over their swap

    @property
    def diagonal(self) -> np.ndarray:
        """Along the lattice's diagonal, which is the paper's q_x."""
        return self.static.diagonal()


def _both_cuts(table: np.ndarray) -> np.ndarray:
    return np.concatenate([table[:, 0, 0], ((table[0] + table[0].T) / 2).ravel()]).astype(float)


class InverseChi:
    """One run's. The `identity` estimator is quieter than the `plain` one, and `auto` takes it if it can.

    χ⁻¹(0,0) itself is always the plain one: the zero mode's force is mostly noise.
    """

    def __init__(self, summary: Summary, estimator: Estimator = "auto") -> None:
        self.summary, self.model = summary, summary.run.model
        blocks = {name: summary.quarter_blocks(name).map(_both_cuts) for name in self._stored(estimator)}
        self._blocks = list(blocks.values())
        if estimator == "auto" and min(np.count_nonzero(b.counts) for b in self._blocks) < 2:
            self._blocks = self._blocks[:1]
        self.estimator = "identity" if len(self._blocks) > 1 else "plain"
        self.omega = 2 * np.pi / self.model.beta * np.arange(self.model.n_slices // 2 + 1)
        self.q = 2 * np.pi / self.model.L * np.arange(self.model.L // 2 + 1)

    def __repr__(self) -> str:
        return f"<InverseChi at L = {self.model.L} and β = {self.model.beta:g}, by the {self.estimator} estimator>"

    def _stored(self, estimator: Estimator) -> list[str]:
        has_identity = "identity_virial" in self.summary.run.array_names
        require(has_identity or estimator != "identity", f"{self.summary.run.folder} did not measure the identity")
        more = ["identity_susceptibility", "identity_virial"] if has_identity and estimator != "plain" else []
        return ["susceptibility", *more]

    def _cuts(self, inverse: np.ndarray, at_zero: float) -> Cuts:
        dynamic, static = np.split(inverse - at_zero, [len(self.omega)])
        dynamic[0] = static[0] = 0
        return Cuts(dynamic, static.reshape(len(self.q), -1))

    def estimate(self, function: Callable[[Cuts], np.ndarray | float]) -> tuple[np.ndarray, np.ndarray]:
        """Any function of the cuts, and its error by resampling the chain's blocks."""

        def of_means(chi: np.ndarray, *identity: np.ndarray) -> np.ndarray | float:
            return function(self._cuts(identity[1] / identity[0] if identity else 1 / chi, 1 / chi[0]))

        with np.errstate(divide="ignore", invalid="ignore"):
            return jackknife(of_means, *self._blocks)

    @cached_property
    def one_loop(self) -> Cuts:
        inverse = _both_cuts(one_loop(self.model).inverse_chi)
        return self._cuts(inverse, inverse[0])
