"""The fits and the topics of one ensemble, be it a run, a run at its target, or an average over disorder."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

from torch_sfm.analysis.estimates.checks import ALARM
from torch_sfm.analysis.estimates.ensemble import Ensemble, shared_observables
from torch_sfm.analysis.estimates.inverse_chi import InverseChi
from torch_sfm.analysis.figures import boson
from torch_sfm.analysis.figures.plot import Exhibit
from torch_sfm.analysis.figures.style import drawing_in
from torch_sfm.analysis.fits.exponents import SYMBOLS, Fits, all_exponents, caveat_on_z, power_laws
from torch_sfm.analysis.fits.self_energy import HotSpot
from torch_sfm.analysis.fits.symmetry import anisotropies, compare_forms, compared_directions, why_no_forms
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.exponent_table import exponent_entries
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic, built_in_topics


class EnsembleAnalysis:
    """All that one ensemble allows.

    Args:
        summary: The ensemble.
        settings: The options of the analysis.
        topics: The user's own parts of the report, which follow the built-in ones.
        realisations: For an average over disorder, the analysis of each realisation.

    Attributes:
        chi: χ⁻¹ with its errors, or None if the susceptibility was not measured. It is that at the target, if there is
            a target correlation ratio within reach.
        fits: The power laws `delta` and `z_delta`, as far as the lattice allows them.
        topics: The other parts of the report, each of which has its own results.
    """

    def __init__(
        self,
        summary: Ensemble,
        settings: FitSettings,
        topics: Iterable[type[Topic]] = (),
        realisations: Sequence["EnsembleAnalysis"] = (),
    ) -> None:
        self.summary = summary
        self.settings = settings
        self.own_topics = tuple(topics)
        self.model = summary.reported.model
        self.specification = summary.reported.specification
        self.notes: list[str] = []
        self.fits: Fits = {}
        self.chi: InverseChi | None = None
        if "susceptibility" in summary.array_names:
            self.chi = InverseChi(summary.reported, settings.estimator)
            self.chi.realisations = [each.chi for each in realisations if each.chi]
            self.fits, self.notes = power_laws(self.chi, {"delta": settings.omega_window, "z_delta": settings.q_window})
        self.forms = compare_forms(self.fits["z_delta"]) if "z_delta" in self.fits else []
        self.anisotropies = anisotropies(self.chi) if self.chi else []
        kinds = sorted([*built_in_topics(), *self.own_topics], key=lambda kind: kind.order)
        suitable = [kind for kind in kinds if kind.takes_any_ensemble or isinstance(summary, Summary)]
        self.topics = [kind(summary, settings) for kind in suitable if kind.applies(summary, settings)]
        for topic in self.topics:
            topic.realisations = [own for each in realisations for own in each.topics if type(own) is type(topic)]
        self._add_notes(settings)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.summary.run!r}>"

    @cached_property
    def reported(self) -> "EnsembleAnalysis":
        """The whole analysis at the run's target, since the sampled r is an accident of the warm-up; or itself."""
        if self.summary.reported is self.summary:
            return self
        return EnsembleAnalysis(self.summary.reported, self.settings, self.own_topics)

    def _add_notes(self, settings: FitSettings) -> None:
        run = self.summary.run
        if self.chi and not self.forms:
            self.notes.append(why_no_forms(run.model))
        if "delta" in self.fits and (caveat := caveat_on_z(run.model)):
            self.notes.append(caveat)
        symmetries = self.summary.symmetries
        if not symmetries.mirrors:
            self.notes.append("the model lacks the reflections of x and y, so fits and maps of χ use only qx, qy ≥ 0")
        elif not run.model.mirror_axes:
            self.notes.append("the reflections of x and y nearly hold; fits and the map of χ are averaged over them")
        if run.model.lattice.has_swap and not symmetries.swap:
            self.notes.append(
                "x and y may be unlike, so χ⁻¹ is not averaged over their swap. But chi_q1, correlation_ratio and "
                "correlation_length always hold the mean of both axes"
            )
        for name, fit in self.fits.items():
            if fit.note:
                self.notes.append(fit.note)
            if fit.misfit > ALARM:
                self.notes.append(
                    f"the fit of {SYMBOLS[name]} misses a point by {fit.misfit:.0f} errors, so χ⁻¹ is no pure power in "
                    "its window. The error from the points allows for that, and the one from the bins does not"
                )
        if run.model.is_customised:
            self.notes.append(
                "the model's own class is not executed here, so the free and one-loop values leave out its changes"
            )
        if settings.spectral_function and "green" not in run.array_names:
            self.notes.append("no spectral function: it needs a run with observables.green")

    @property
    def hot_spots(self) -> list[HotSpot]:
        """G and Σ at the hot spots, if the run measured G."""
        return [spot for topic in self.topics for spot in getattr(topic, "hot_spots", [])]

    def all_notes(self) -> list[str]:
        """What could not be done."""
        return self.notes + [note for topic in self.topics for note in topic.notes]

    def results(self) -> dict[str, Any]:
        """What summary.json holds beside the plain averages."""
        results: dict[str, Any] = {
            "exponents": exponent_entries(self.fits),
            "symmetry": [asdict(fit) for fit in self.forms],
            "anisotropy": [asdict(ratio) for ratio in self.anisotropies],
            "hot_spots": [],
        }
        for topic in self.topics:
            results |= topic.numbers()
        return results | {"notes": self.all_notes()}

    def estimates(self) -> dict[str, tuple[float, float]]:
        """The mean and the error of every number, be it measured, fitted or derived."""
        measured = {name: self.summary.observables[name] for name in shared_observables([self.summary])}
        found = {name: (each.mean, each.error) for name, each in measured.items()}
        found |= {name: (each.mean, each.error) for name, each in all_exponents(self.fits).items()}
        return found | {name: pair for topic in self.topics for name, pair in type(topic).estimates(topic).items()}

    def arrays(self) -> dict[str, LabelledArray]:
        """What spectra.h5 holds beside the measured arrays."""
        return {name: array for topic in self.topics for name, array in topic.arrays().items()}

    def all_arrays(self) -> dict[str, LabelledArray]:
        """The measured arrays and the derived ones."""
        summary = self.summary
        measured = {
            name: LabelledArray(*summary.spectrum(name), summary.run.axes(name)) for name in summary.array_names
        }
        return self.arrays() | measured

    def tables(self) -> list[Table]:
        """The tables of the symmetry and of the topics."""
        forms = [
            [fit.form, f"{fit.limit}", f"{fit.points}", with_error(fit.r_squared, fit.error)] for fit in self.forms
        ]
        ratios = [
            [f"{ratio.radius}", with_error(ratio.mean, ratio.error), f"{ratio.one_loop:.3f}"]
            for ratio in self.anisotropies
        ]
        directions = " / ".join(compared_directions(self.summary.model))
        return [
            Table("Symmetry of χ⁻¹(q)", ["form", "|q|^zΔ up to", "points", "R²"], forms, name="symmetry"),
            Table("Anisotropy of χ⁻¹(q)", ["|q|", directions, "one loop"], ratios, name="anisotropy"),
            *(table for topic in self.topics for table in topic.tables()),
        ]

    def exhibits(self) -> list[Exhibit]:
        """Draw the figures."""
        exhibits = []
        with drawing_in(self.settings.style):
            if self.chi:
                exhibits += [boson.scaling(self.chi, self.fits), boson.static_map(self.chi)]
            if self.fits:
                exhibits.append(boson.windows(self.fits))
            if self.forms:
                exhibits.append(boson.symmetry(self.fits["z_delta"], self.forms))
            return exhibits + [exhibit for topic in self.topics for exhibit in topic.figures()]
