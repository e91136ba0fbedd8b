"""r_c(T), its drift with L, and the exponents there, from runs that were tuned to a correlation ratio."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from statistics import median_high
from typing import Any

from torch_sfm.analysis.estimates.ensemble import AtTarget, Ensemble
from torch_sfm.analysis.estimates.grouping import Item, by_value, group, label
from torch_sfm.analysis.fits.binder import Crossing
from torch_sfm.analysis.fits.collapse import Collapse
from torch_sfm.analysis.fits.exponents import Exponent, PowerLaw, all_exponents, best_of, caveat_on_z
from torch_sfm.observables.names import R_AT_TARGET
from torch_sfm.statistics import Estimate


@dataclass(frozen=True)
class CriticalLine:
    """Where one model is critical. Each dictionary but `exponents` is keyed by the temperature.

    Args:
        correlation_ratio: The target that defines the critical point of each lattice.
        by_size: The `r_at_target` of each L.
        crossings: The crossing of the Binder curves, where there is one.
        collapses: The finite-size collapse, which gives ν, where there is one.
        exponents_by_size: Δ, zΔ, z and η of each L, at its own `r_at_target`.
        exponents: The best of those: Δ from the coldest lattice and zΔ from the widest, and z and η from these two.
        caveat: Why that z is not the dynamical exponent, if it is not.
    """

    correlation_ratio: float
    by_size: dict[float, dict[int, Estimate]]
    crossings: dict[float, Crossing]
    collapses: dict[float, Collapse]
    exponents_by_size: dict[float, dict[int, dict[str, Exponent]]]
    exponents: dict[str, Exponent]
    caveat: str = ""

    @property
    def r_c(self) -> dict[float, Estimate]:
        """The `r_at_target` of the largest lattice at each temperature. Its error is statistical: see `drift` too."""
        return {T: sizes[max(sizes)] for T, sizes in self.by_size.items()}

    @property
    def drift(self) -> dict[float, Estimate]:
        """How far `r_c` lies above the value of the next smaller lattice, which shows the effect of the finite size."""
        pairs = {T: [sizes[size] for size in sorted(sizes)[-2:]] for T, sizes in self.by_size.items() if len(sizes) > 1}
        return {
            T: Estimate(large.mean - small.mean, math.hypot(large.error, small.error))
            for T, (small, large) in pairs.items()
        }

    def as_dict(self) -> dict[str, Any]:
        """Return the line as plain data, as in critical.json."""

        def plain(estimate: Estimate | None) -> dict[str, float] | None:
            return {"mean": estimate.mean, "error": estimate.error} if estimate else None

        def each(exponents: dict[str, Exponent]) -> dict[str, Any]:
            return {name: asdict(exponent) for name, exponent in exponents.items()}

        temperatures = [
            {
                "T": T,
                "r_c": plain(self.r_c[T]),
                "drift": plain(self.drift.get(T)),
                "crossing": asdict(self.crossings[T]) if T in self.crossings else None,
                "collapse": asdict(self.collapses[T]) if T in self.collapses else None,
                "sizes": [
                    {"L": size, R_AT_TARGET: plain(r), "exponents": each(self.exponents_by_size[T][size])}
                    for size, r in sizes.items()
                ],
            }
            for T, sizes in self.by_size.items()
        ]
        ratio = {"correlation_ratio": self.correlation_ratio}
        return ratio | {"temperatures": temperatures, "exponents": each(self.exponents)}


def at_main_ratio(items: Sequence[Item]) -> list[Item]:
    """Of a model with several target ratios, keep only what has the middle one. The others serve a crossing."""
    kept = [item for item in items if not item.specification.target_ratio]
    for family in group([item for item in items if item.specification.target_ratio], "beta", "L", "r").values():
        middle = median_high({item.specification.target_ratio or 0 for item in family})
        kept += [item for item in family if item.specification.target_ratio == middle]
    return kept


def _joined(ensembles: Sequence[Ensemble]) -> Ensemble:
    """Return all that one lattice has at its target: an average over disorder, or else its runs together."""
    parts = [part for ensemble in ensembles if isinstance(ensemble, AtTarget) for part in ensemble.parts]
    return AtTarget(parts) if parts else ensembles[0]


def critical_lines(
    ensembles: Sequence[Ensemble],
    fits: Sequence[PowerLaw],
    crossings: dict[str, dict[float, Crossing]],
    collapses: dict[str, Collapse],
) -> dict[str, CriticalLine]:
    """Return the line of each model that has ensembles at a target. The other arguments are those of a `Campaign`."""
    lines = {}
    tuned = [ensemble for ensemble in at_main_ratio(ensembles) if ensemble.specification.is_at_target]
    for name, family in group(tuned, "beta", "L", "r").items():
        by_size: dict[float, dict[int, Estimate]] = {}
        exponents: dict[float, dict[int, dict[str, Exponent]]] = {}
        own_collapses = {}
        for beta, same_beta in by_value(family, "beta").items():
            T = 1 / beta
            by_size[T], exponents[T] = {}, {}
            for size, runs in by_value(same_beta, "L").items():
                by_size[T][size] = _joined(runs).observables[R_AT_TARGET]
                exponents[T][size] = all_exponents(best_of([fit for fit in fits if fit.chi.summary in runs]))
            if collapse := collapses.get(label(same_beta[0], "L", "r")):
                own_collapses[T] = collapse
        best = all_exponents(best_of([fit for fit in fits if fit.chi.summary in family]))
        ratio = family[0].specification.target_ratio or math.nan
        caveat = caveat_on_z(family[0].model)
        lines[name] = CriticalLine(ratio, by_size, crossings.get(name, {}), own_collapses, exponents, best, caveat)
    return lines
