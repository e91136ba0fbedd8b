"""Reduce each finished run of the recipes `answers/*` to one record in docs/results/runs.

The runs take many hours, and may be made on several machines. So a record whose run is not here stays as it is.
draw_results.py needs nothing but these records.
"""

import json
from pathlib import Path

import numpy as np

from torch_sfm import Run
from torch_sfm.analysis import FitSettings, Summary
from torch_sfm.analysis.estimates.inverse_chi import InverseChi
from torch_sfm.analysis.figures.zone import both_bands
from torch_sfm.analysis.report.exponent_table import exponent_entries
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.analysis.topics.damping import Damping
from torch_sfm.recipe.load import load_job, shipped_recipes
from torch_sfm.statistics import jackknife
from torch_sfm.storage.files import FORMAT_VERSION, json_bytes, write_atomically
from torch_sfm.storage.folder import MANIFEST

RECORDS = Path("docs/results/runs")
DIGITS = 5  # of each entry of an array, which is far below its error


def rounded(array: np.ndarray) -> list:
    return np.vectorize(lambda value: float(f"{value:.{DIGITS}g}"))(array).tolist()


def curve(x: np.ndarray, mean: np.ndarray, error: np.ndarray, **more: np.ndarray) -> dict[str, list]:
    return {name: rounded(array) for name, array in {"x": x, "mean": mean, "error": error, **more}.items()}


def curves_of_chi(analysis: RunAnalysis, chi: InverseChi) -> dict[str, dict]:
    damping = Damping(analysis.summary, analysis.settings)
    curves = {
        "damping": curve(damping.q, *damping.measured, one_loop=damping.one_loop),
        "static": curve(chi.q, *chi.estimate(lambda cuts: cuts.static)),
    }
    for name, fit in analysis.fits.items():
        curves[name] = curve(fit.x, *chi.estimate(fit.cut), one_loop=fit.cut(chi.one_loop))
    return curves


def curves_of(analysis: RunAnalysis) -> dict[str, dict]:
    """Return the arrays that the figures show, as far as the run has them."""
    curves = curves_of_chi(analysis, analysis.chi) if analysis.chi else {}
    if free_energy := analysis.arrays().get("free_energy"):
        curves["free_energy"] = curve(free_energy.axes["order"], free_energy.mean, free_energy.error)
    ensemble = analysis.summary
    if "occupation" in ensemble.array_names:
        model, unfold = ensemble.model, ensemble.run.unfold
        total = jackknife(lambda n: both_bands(model, unfold("occupation", n)), ensemble.blocks("occupation"))
        curves["occupation"] = {"mean": rounded(total[0].round(3)), "largest_error": float(total[1].max())}
    return curves


class AtSampledR(Summary):
    """A run that is not reweighted to its target. On the paper's lattices, that would need far longer runs."""

    @property
    def reported(self) -> Summary:
        return self


def record_of(run: Run) -> dict:
    """Return what the page needs of one run. All but `r_at_target` belongs to the r at which it was sampled."""
    analysis = RunAnalysis(AtSampledR(run), FitSettings())
    seconds = [json.loads(path.read_bytes())["seconds"] for path in run.folder.glob("chain-*/status.json")]
    estimates = analysis.estimates()
    if found := Summary(run).observables.get("r_at_target"):
        estimates["r_at_target"] = found.mean, found.error
    results = analysis.results()
    return {
        "format_version": FORMAT_VERSION,
        "model": run.model.settings,
        "samples": run.samples,
        "core_hours": round(sum(seconds) / 3600, 4),
        "warnings": analysis.summary.warnings,
        "numbers": {name: {"mean": mean, "error": error} for name, (mean, error) in estimates.items()},
        "exponents": exponent_entries(analysis.fits),
        "anisotropy": results["anisotropy"],
        "states": results.get("states"),
        "curves": curves_of(analysis),
    }


def collect(question: str, overrides: tuple[str, ...] = ()) -> None:
    for point in load_job(f"answers/{question}", overrides).points:
        if (point.dir / MANIFEST).exists() and (run := Run(point.dir)).samples >= point.run.samples:
            record = json.loads(json_bytes(record_of(run), versioned=False))  # this turns each nan into null
            lines = [f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in record.items()]
            text = "{\n" + ",\n".join(lines) + "\n}\n"  # one line for each entry keeps the arrays compact
            write_atomically(RECORDS / question / f"{point.dir.name}.json", text.encode())


if __name__ == "__main__":
    for name in shipped_recipes():
        if name.startswith("answers/"):
            collect(name.removeprefix("answers/"))
