"""What runs show together: exponents against the nesting, Binder crossings, the phase diagram, ρs(T) and more."""

import io
import math
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_sfm.analysis.binder import Crossing, Series, binder_curves, crossing
from torch_sfm.analysis.disorder import add_disorder_averages
from torch_sfm.analysis.exponents import PowerLaw
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.grouping import by_size, file_name, group
from torch_sfm.analysis.phase_boundary import PhaseBoundary, fit_crossings, phase_entry
from torch_sfm.analysis.report import Section, Table, with_error
from torch_sfm.analysis.rpa import one_loop
from torch_sfm.analysis.single_run import RunAnalysis, all_exponents, exponent_entries, exponent_table
from torch_sfm.analysis.summary import Summary
from torch_sfm.analysis.time_step import add_time_step_limits
from torch_sfm.analysis.twists import add_joined_twists
from torch_sfm.errors import CannotFitError
from torch_sfm.io.files import FORMAT_VERSION, write_atomically, write_json, writing
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import nesting

_SHELL_ERRORS = 2  # a crossing gets a warning if the sizes' one-loop r_c differ by this many of its errors


def _has(summary: Summary, *names: str) -> bool:
    return all(name in summary.observables and math.isfinite(summary.observables[name].error) for name in names)


def _shell_effects(loops: dict[int, float], model: SpinFermionModel) -> str:
    """`loops` holds the one-loop r_c of each size."""
    cure = "larger sizes" if any(model.twist) else "larger sizes, or a model.twist as `torch-sfm one-loop` suggests"
    return (
        f"At one loop, shell effects move r_c by {max(loops.values()) - min(loops.values()):.3f} between these sizes; "
        f"against them, use {cure}"
    )


def _remove(path: Path) -> None:
    """An earlier analysis may have left it, from runs that are no longer among these."""
    with writing(path):
        path.unlink(missing_ok=True)


def _save_numbers(path: Path, models: dict[str, dict[str, Any]]) -> None:
    if not models:
        return _remove(path)
    entries = {label: {name: asdict(value) for name, value in found.items()} for label, found in models.items()}
    return write_json(path, {"models": entries})


def _save_arrays(path: Path, models: dict[str, dict[str, np.ndarray]]) -> None:
    if not models:
        return _remove(path)
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for label, arrays in models.items():
            file.create_group(file_name(label)).update(arrays)
    return write_atomically(path, buffer.getbuffer())


class Campaign:
    """`fits`, `crossings` (by temperature) and `boundaries` are keyed by a label of the parameters that runs share."""

    def __init__(self, runs: list[RunAnalysis]) -> None:
        self.runs, self._summaries = runs, [run.summary for run in runs]
        self.section = Section(f"{len(runs)} runs together")
        self.fits: dict[str, dict[str, PowerLaw]] = {}
        self.crossings: dict[str, dict[float, Crossing]] = {}
        self.boundaries: dict[str, PhaseBoundary] = {}
        self._add_exponents()
        self._add_crossings()
        self._add_boundaries()
        self._add_superfluid_density()
        self.time_step_limits = add_time_step_limits(self.section, self._summaries)
        self.disorder_averages, self._disorder_arrays = add_disorder_averages(self.section, self._summaries)
        self.joined_twists = add_joined_twists(self.section, self._summaries)

    def _add_exponents(self) -> None:
        """Δ from each model's coldest run, and zΔ from its widest. Of several r, that with the largest lattices."""
        fits_of = {id(run.summary): run.fits for run in self.runs}
        ranks = {"delta": ("beta", "L"), "z_delta": ("L", "beta")}

        def rank(fit: PowerLaw) -> list[float]:
            return [*(fit.chi.model.settings[key] for key in ranks[fit.name]), -fit.exponent.error]

        for label, runs in group(self._summaries, "L", "beta", "r").items():
            candidates = []
            for same_r in group(runs, "L", "beta").values():
                fits = [fit for run in same_r for fit in fits_of[id(run)].values()]
                best = {name: max((f for f in fits if f.name == name), key=rank, default=None) for name in ranks}
                candidates.append({name: fit for name, fit in best.items() if fit})
            if best_fits := max(candidates, key=lambda c: [len(c), *(x for fit in c.values() for x in rank(fit))]):
                self.fits[label] = best_fits
                r = next(iter(best_fits.values())).chi.model.r
                self.section.tables.append(exponent_table(f"Exponents of {label}, at r = {r:g}", best_fits))
        if self.fits:
            self.section.exhibits.append(figures.scaling(self.fits))
        complete = [(fits["delta"].chi.model, all_exponents(fits)) for fits in self.fits.values() if len(fits) == 2]
        complete = [(model, exponents) for model, exponents in complete if 0 < nesting(model.band_pair) < 1]
        for flavors in sorted({model.n_flavors for model, _ in complete}):
            v, exponents = zip(*((nesting(m.band_pair), e) for m, e in complete if m.n_flavors == flavors), strict=True)
            self.section.exhibits.append(figures.exponents_against_v(v, exponents, flavors))

    def _add_crossings(self) -> None:
        rows: list[list[str]] = []
        usable = [summary for summary in self._summaries if _has(summary, "chi", "binder", "phi2")]
        for family, runs in group(usable, "beta", "L", "r").items():
            for label, same_beta in group(runs, "L", "r").items():
                sizes = self._scanned_sizes(label, same_beta)
                if sizes and (found := self._cross(label, sizes, rows)):
                    self.crossings.setdefault(family, {})[1 / same_beta[0].run.model.beta] = found
        if rows:
            self.section.tables.append(
                Table("Binder crossings", ["", "L", "r_c", "χ² (probability)", "one loop, for each L"], rows)
            )

    def _scanned_sizes(self, label: str, runs: list[Summary]) -> dict[int, list[Summary]]:
        """Those with several r. Beside real scans, two lone values were run for something else, and spoil the fit."""
        sizes = by_size(runs)
        counts = {size: len({run.run.model.r for run in same_size}) for size, same_size in sizes.items()}
        fewest = 3 if sum(count > 2 for count in counts.values()) > 1 else 2
        for size in (size for size, count in counts.items() if 1 < count < fewest):
            self.section.notes.append(f"{label}: L = {size} is left out of the crossing until it has a third r")
        return {size: sizes[size] for size, count in counts.items() if count >= fewest}

    def _cross(self, label: str, sizes: dict[int, list[Summary]], rows: list[list[str]]) -> Crossing | None:
        """The crossing of all sizes. Those of neighbouring sizes go into the table too."""
        model, found = sizes[max(sizes)][0].run.model, None
        curves = binder_curves({L: [Series.of(run) for run in runs] for L, runs in sizes.items()}, model.n_components)
        loops = {size: one_loop(runs[0].run.model).critical_r for size, runs in sizes.items()}
        for chosen in dict.fromkeys([tuple(sizes), *pairwise(sizes)]) if len(sizes) > 1 else ():
            is_whole, loop_text = len(chosen) == len(sizes), ", ".join(f"{loops[size]:.3f}" for size in chosen)
            try:
                result = crossing({size: curves[size] for size in chosen})
            except CannotFitError as error:
                self.section.notes.append(f"{label}: {error}")
                if is_whole:
                    self.section.warnings.append(f"{label}: {error}. {_shell_effects(loops, model)}")
                continue
            agreement = f"{result.chi_squared:.1f} ({result.probability:.2g})" if len(chosen) > 2 else ""
            rows.append([label, ", ".join(map(str, chosen)), with_error(result.r, result.error), agreement, loop_text])
            found = result if is_whole else found
        if found and max(loops.values()) - min(loops.values()) > _SHELL_ERRORS * found.error:
            self.section.warnings.append(f"{label}: r_c is less certain than its error. {_shell_effects(loops, model)}")
        if found and not found.reweighted:
            self.section.warnings.append(
                f"{label}: the runs do not overlap at the crossing, so it rests on straight lines between them, "
                f"whose error is not counted. Add a run at r = {found.r:.3f}"
            )
        self.section.exhibits += [
            figures.binder(f"binder_{file_name(label)}", label, sizes, curves, found),
            figures.inverse_chi_against_r(f"inverse_chi_{file_name(label)}", label, sizes),
        ]
        return found

    def _add_boundaries(self) -> None:
        rows = []
        for label, found in self.crossings.items():
            try:
                fit = fit_crossings(found)
            except CannotFitError as error:
                self.section.notes.append(f"{label}: {error}")
                continue
            self.boundaries[label] = fit
            rows.append([label, *map(with_error, fit.parameters, fit.errors), f"{fit.chi_squared:.2f}"])
            if not fit.power_is_free:
                self.section.warnings.append(f"{label}: the crossings do not fix the power b, so r_c is not reliable")
        if rows:
            self.section.tables.append(Table("r_c(T) = r_c − a·T^b", ["", "r_c", "a", "b", "χ² per degree"], rows))
        if self.crossings:
            self.section.exhibits.append(figures.phase_diagram(self.crossings, self.boundaries))

    def _add_superfluid_density(self) -> None:
        groups = group([summary for summary in self._summaries if _has(summary, "superfluid_density")], "beta")
        longest = sorted(groups, key=lambda label: -len(groups[label]))[:7]  # as many as can be told apart
        if longest:
            self.section.exhibits.append(
                figures.superfluid_against_temperature({k: groups[k] for k in sorted(longest)})
            )

    def save(self, folder: Path) -> None:
        exponents = {label: exponent_entries(f) | {"format_version": FORMAT_VERSION} for label, f in self.fits.items()}
        write_json(folder / "exponents.json", exponents, versioned=False)
        phases = {label: phase_entry(found, self.boundaries.get(label)) for label, found in self.crossings.items()}
        write_json(folder / "phase_diagram.json", {"models": phases})
        _save_numbers(folder / "time_step.json", self.time_step_limits)
        _save_numbers(folder / "disorder.json", self.disorder_averages)
        _save_arrays(folder / "disorder.h5", self._disorder_arrays)
        _save_arrays(folder / "twists.h5", self.joined_twists)
