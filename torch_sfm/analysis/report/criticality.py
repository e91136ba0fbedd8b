"""What scans over r and L say of the transition: Binder crossings, the collapse, and the phase boundary."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import pairwise
from statistics import median_high
from typing import Any

from torch_sfm.analysis.estimates.ensemble import Ensemble, has_disorder
from torch_sfm.analysis.estimates.findings import Findings
from torch_sfm.analysis.estimates.grouping import by_value, file_name, group
from torch_sfm.analysis.estimates.histograms import NO_SLOPE
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.figures import criticality as figures
from torch_sfm.analysis.fits.binder import Crossing, Curve, Search, crossing, curves_of, is_usable
from torch_sfm.analysis.fits.collapse import POOR_COLLAPSE, Collapse, Point, collapse
from torch_sfm.analysis.fits.phase_boundary import PhaseBoundary, boundary_through
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.errors import CannotFitError
from torch_sfm.model import SpinFermionModel
from torch_sfm.trees import flatten

Sizes = dict[int, list[Ensemble]]  # the runs of a scan over r, for each L

_SHELL_ERRORS = 2  # a crossing gets a warning if the sizes' one-loop r_c differ by this many of its errors
_NOTABLE_SHIFT = 0.003  # of r_c; a smaller one is below the error of most crossings, and cannot hide one
_CROSSOVER = (
    "O(3) symmetry cannot break at T > 0 in two dimensions, so a crossing there marks a crossover, at which the "
    "correlation length outgrows these lattices. Its ν is an effective exponent"
)


def _without_maps(model: SpinFermionModel) -> SpinFermionModel:
    """Return the clean model, whose one-loop r_c varies with L only by shell effects. Its own r does not matter."""
    return (
        model.replace(g_map=None, r_map=None, disorder=None, r=1.0)
        if model.g_map is not None or model.r_map is not None
        else model
    )


class Criticality:
    """Analyses every scan over r among some runs, and adds the results to a section of the report.

    Attributes:
        crossings: For each model, the crossing at each temperature.
        searches: For each model, the runs at each temperature, whether they have a crossing or not.
        collapses: The collapse of each model and temperature.
        boundaries: For each model, the fit through its crossings.
        findings: The same results, in the form in which they are taken to Δτ → 0.
    """

    def __init__(self, section: Section, ensembles: Sequence[Ensemble]) -> None:
        self._section = section
        self._crossing_rows: list[list[str]] = []
        self.crossings: dict[str, dict[float, Crossing]] = {}
        self.searches: dict[str, dict[float, Search]] = {}
        self.collapses: dict[str, Collapse] = {}
        self.boundaries: dict[str, PhaseBoundary] = {}
        self.findings: list[Findings] = []
        self._examples: dict[str, Ensemble] = {}  # a run of each model that has a crossing
        usable = list(filter(is_usable, ensembles))
        for label, runs in group(usable, "L", "Ly", "r").items():
            if len(group(runs, "L", "r")) > 1 and len(by_value(runs, "r")) > 1:
                section.notes.append(f"{label}: only lattices of one aspect ratio Ly/L are compared for a crossing")
        families = {run: family for family, runs in group(usable, "beta", "L", "r").items() for run in runs}
        for label, runs in sorted(group(usable, "L", "r").items(), key=lambda scan: families[scan[1][0]]):
            self._analyse_scan(families[runs[0]], label, self._scanned_sizes(label, runs))
        if not self.searches:
            self._explain_no_scan(usable)
        self._add_tables()
        self._add_boundaries()

    def _explain_no_scan(self, runs: list[Ensemble]) -> None:
        """Name the settings that change along with r, and so keep runs of several sizes from giving a crossing."""
        sizes = by_value(runs, "L")
        scans = [same_size for same_size in sizes.values() if len(by_value(same_size, "r")) > 1]
        if len(scans) > 1 and all(len(by_value(same, "r")) == 1 for same in group(runs, "r").values()):
            settings = [flatten(run.model.settings) for run in scans[0]]
            changing = [
                key for key in settings[0] if key != "r" and any(each.get(key) != settings[0][key] for each in settings)
            ]
            self._section.notes.append(
                f"no Binder crossing: it needs runs that differ only in L and r, and here "
                f"{', '.join(f'model.{key}' for key in changing) or 'your own code'} changes along with r"
            )

    def _scanned_sizes(self, label: str, runs: list[Ensemble]) -> Sizes:
        """Those with several r. Beside real scans, two lone values were run for something else, and spoil the fit."""
        sizes, counts = {}, {}
        for size, same_size in by_value(runs, "L").items():
            by_seed = {
                seed: (own, len(by_value(own, "r"))) for seed, own in by_value(same_size, "disorder.seed").items()
            }
            counts[size] = median_high(count for _, count in by_seed.values())
            sizes[size] = [run for own, count in by_seed.values() if count >= counts[size] for run in own]
            sizes[size].sort(key=lambda run: run.model.r)
            if lagging := [str(seed) for seed, (_, count) in by_seed.items() if count < counts[size]]:
                self._section.notes.append(
                    f"{label}: at L = {size}, the seeds {', '.join(lagging)} lack values of r, and are left out"
                )
        real_scans = [size for size, count in counts.items() if count > 2]
        fewest = 3 if len(real_scans) > 1 else 2
        for size, count in counts.items():
            if 1 < count < fewest:
                self._section.notes.append(f"{label}: L = {size} is left out of the crossing until it has a third r")
        return {size: sizes[size] for size, count in counts.items() if count >= fewest}

    def _analyse_scan(self, family: str, label: str, sizes: Sizes) -> None:
        if not sizes:
            return
        model = sizes[max(sizes)][0].model
        scan = [run for runs in sizes.values() for run in runs]
        curves = curves_of(scan)
        if not all(curve.has_slope for curve in curves.values()):
            self._section.notes.append(f"{label}: {NO_SLOPE}")
        for size, curve in curves.items():
            if curve.has_slope and curve.gaps:
                missing = ", ".join(f"{r:.3f}" for r in curve.gaps)
                self._section.notes.append(
                    f"{label}: the Binder curve of L = {size} has a gap: add a run at r = {missing}"
                )
        found = None
        if len(sizes) > 1:
            loops = {size: one_loop(_without_maps(runs[0].model)).uniform_r for size, runs in sizes.items()}
            found = self._cross(label, sizes, curves, loops)
            scanned = [run.model.r for run in scan]
            search = Search(tuple(sizes), (min(scanned), max(scanned)), loops[max(sizes)])
            self.searches.setdefault(family, {})[1 / model.beta] = search
        self._section.exhibits += [
            figures.binder(f"binder_{file_name(label)}", label, sizes, curves, found),
            figures.inverse_chi_against_r(f"inverse_chi_{file_name(label)}", label, sizes),
        ]
        if found:
            self.crossings.setdefault(family, {})[1 / model.beta] = found
            self._collapse(label, sizes, found.r)
            values = {"crossing_r": (found.r, found.error), "crossing_binder": (found.binder, found.binder_error)}
            if fit := self.collapses.get(label):
                values |= {"nu": (fit.nu, fit.nu_error), "gamma_over_nu": (fit.gamma_over_nu, fit.gamma_over_nu_error)}
            self.findings.append(Findings(scan[-1], ("L", "r"), values.copy))
            self._examples[family] = scan[-1]
            if model.n_components == 3 and _CROSSOVER not in self._section.notes:
                self._section.notes.append(_CROSSOVER)

    def _cross(self, label: str, sizes: Sizes, curves: dict[int, Curve], loops: dict[int, float]) -> Crossing | None:
        """Return the crossing of all sizes. Those of neighbouring sizes go into the table too.

        `loops` holds the one-loop r_c of each size.
        """
        section = self._section
        shift = max(loops.values()) - min(loops.values())
        is_twisted = any(sizes[max(sizes)][0].model.twist)
        cure = "larger sizes" if is_twisted else "larger sizes, or a model.twist as `torch-sfm one-loop` suggests"
        shell_effects = (
            f"At one loop, shell effects move r_c by {shift:.3f} between these sizes; against them, use {cure}"
        )

        largest = sizes[max(sizes)][0]
        if has_disorder(largest.model) and not largest.specification.is_averaged:
            section.warnings.append(
                f"{label}: each L has its own realisation of the disorder, which moves its Binder curve by more than "
                "its error shows. Compare several values of model.disorder.seed"
            )

        results = {}
        for chosen in dict.fromkeys([tuple(sizes), *pairwise(sizes)]):
            try:
                result = results[chosen] = crossing({size: curves[size] for size in chosen})
            except CannotFitError as error:
                section.notes.append(f"{label}: {error}")
                if chosen == tuple(sizes):
                    cause = shell_effects if shift > _NOTABLE_SHIFT else "At one loop, shell effects are not the cause"
                    section.warnings.append(f"{label}: {error}. {cause}")
                continue
            agreement = f"{result.chi_squared:.1f} (p = {result.probability:.2g})" if len(chosen) > 2 else ""
            at_one_loop = ", ".join(f"{loops[size]:.3f}" for size in chosen)
            names = ", ".join(map(str, chosen))
            values = with_error(result.r, result.error), with_error(result.binder or 0, result.binder_error or 0)
            self._crossing_rows.append([label, names, *values, agreement, at_one_loop])

        found = results.get(tuple(sizes))
        if found and shift > _SHELL_ERRORS * found.error:
            section.warnings.append(f"{label}: r_c is less certain than its error. {shell_effects}")
        if found and not found.reweighted:
            reason = "do not overlap" if all(curve.has_slope for curve in curves.values()) else "are not reweighted"
            section.warnings.append(
                f"{label}: the runs {reason} at the crossing, so it rests on straight lines between them, "
                f"whose error is not counted. Add a run at r = {found.r:.3f}"
            )
        return found

    def _collapse(self, label: str, sizes: Sizes, critical_r: float) -> None:
        if sizes[max(sizes)][0].specification.is_averaged:
            self._section.notes.append(f"{label}: no ν, since the averages at all r share their realisations")
            return
        try:
            found = collapse([Point.of(run) for runs in sizes.values() for run in runs], critical_r)
        except CannotFitError as error:
            self._section.notes.append(f"{label}: {error}")
            return
        self.collapses[label] = found
        self._section.exhibits.append(figures.collapse(f"collapse_{file_name(label)}", label, sizes, found))
        if found.probability < POOR_COLLAPSE:
            self._section.warnings.append(
                f"{label}: the runs do not collapse within their errors (p = {found.probability:.1g}), so ν is not "
                "reliable. Leave out the smallest L, or the values of r furthest from r_c"
            )

    def _add_tables(self) -> None:
        header = ["", "L", "r_c", "B there", "χ² of their meeting", "one loop, for each L"]
        self._section.tables.append(Table("Binder crossings", header, self._crossing_rows))
        rows = [
            [
                label,
                ", ".join(map(str, found.sizes)),
                with_error(found.nu, found.nu_error),
                with_error(found.gamma_over_nu, found.gamma_over_nu_error),
                with_error(found.critical_r, found.critical_r_error),
                f"{found.chi_squared:.1f} / {found.degrees_of_freedom} (p = {found.probability:.2g})",
            ]
            for label, found in self.collapses.items()
        ]
        header = ["", "L", "ν (free boson: 0.5)", "γ/ν (free boson: 2)", "r_c", "χ² / degrees of freedom"]
        self._section.tables.append(Table("Finite-size collapse", header, rows))

    def _add_boundaries(self) -> None:
        section = self._section
        rows = []
        for label, found in self.crossings.items():
            try:
                fit = self.boundaries[label] = boundary_through(found)
            except CannotFitError as error:
                section.notes.append(f"{label}: {error}")
                continue
            at_zero = {"r_c_at_zero_T": (fit.parameters[0], fit.errors[0])}
            self.findings.append(Findings(self._examples[label], ("beta", "L", "r"), at_zero.copy))
            rows.append([label, *map(with_error, fit.parameters, fit.errors), f"{fit.chi_squared:.2f}"])
            if fit.warning:
                section.warnings.append(f"{label}: {fit.warning}")
        section.tables.append(Table("r_c(T) = r_c − a·T^b", ["", "r_c", "a", "b", "χ² per degree"], rows))
        if self.crossings:
            section.exhibits.append(figures.phase_diagram(self.searches, self.crossings, self.boundaries))

    def phase_entries(self) -> dict[str, Any]:
        """Return each model's part of phase_diagram.json."""
        return {label: self._phase_entry(label) for label in self.searches}

    def _phase_entry(self, label: str) -> dict[str, Any]:
        crossings = self.crossings.get(label, {})
        unclear = {T: search for T, search in self.searches[label].items() if T not in crossings}
        entry: dict[str, Any] = {
            "crossings": [{"T": T, **asdict(found)} for T, found in crossings.items()],
            "no_clear_crossing": [{"T": T, **asdict(search)} for T, search in unclear.items()],
        }
        if fit := self.boundaries.get(label):
            for name, mean, error in zip(("r_c", "a", "b"), fit.parameters, fit.errors, strict=True):
                entry[name] = {"mean": mean, "error": error}
        return entry
