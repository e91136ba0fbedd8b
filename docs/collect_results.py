"""Analyse runs/paper, and put what docs/results.md shows into docs/results.

The runs take hours, and are often made on several machines. So a result whose runs are not here stays as it is.
"""

import gzip
import json
import math
import sys
from dataclasses import fields
from pathlib import Path

from torch_sfm.analysis import analyze
from torch_sfm.analysis.binder import Crossing
from torch_sfm.analysis.campaign import Campaign
from torch_sfm.analysis.exponent_table import exponent_entries
from torch_sfm.analysis.exponents import Exponent
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.figures.criticality import phase_diagram
from torch_sfm.analysis.figures.plot import Exhibit
from torch_sfm.analysis.phase_boundary import FEWEST_TEMPERATURES, fit_crossings, phase_entry
from torch_sfm.analysis.single_run import RunAnalysis
from torch_sfm.io.files import FORMAT_VERSION, read_json, write_json
from torch_sfm.model.bands import nesting, paper_bands

RUNS, TARGET = Path("runs/paper"), Path("docs/results")
EXPONENT_RECIPES = ("delta", "z_delta", "finite_size")
RUN_FIGURES = {  # by recipe and bands; all figures would pass 5 MB
    ("z_delta", "v1"): ["map", "symmetry", "occupation"],
    ("z_delta", "v2"): ["map"],
    ("z_delta", "v5"): ["map", "symmetry", "occupation"],
    ("finite_size", "v2"): ["map"],
    ("ordered", "v1"): ["occupation"],
}
SCALING_FIGURES = [("v1", "v5"), ("v2", "v3", "v4")]
LARGEST_PLAIN_TABLE = 100_000  # bytes


def save(exhibit: Exhibit, name: str) -> None:
    (TARGET / f"{name}.png").write_bytes(exhibit.png)
    if len(exhibit.csv) > LARGEST_PLAIN_TABLE:
        (TARGET / f"{name}.csv.gz").write_bytes(gzip.compress(exhibit.csv, mtime=0))
    else:
        (TARGET / f"{name}.csv").write_bytes(exhibit.csv)


def save_run(run: RunAnalysis, recipe: str) -> None:
    settings = run.summary.run.model.settings
    name = f"{recipe}_{settings['bands']}_L{settings['L']}"
    (TARGET / f"{name}.json").write_bytes((run.summary.run.folder / "analysis/summary.json").read_bytes())
    wanted = RUN_FIGURES.get((recipe, settings["bands"]), [])
    for exhibit in run.section(figures=bool(wanted)).exhibits:
        if exhibit.name in wanted:
            save(exhibit, f"{name}_{exhibit.name}")


def derived_entries(delta: dict, z_delta: dict) -> dict[str, dict[str, float]]:
    """z and η from a stored exponent and a new one. Their runs are independent, so their errors add in squares."""
    z = {key: z_delta[key] / delta[key] for key in ("mean", "one_loop")}
    eta = {key: (2 - z[key] - z_delta[key]) / 2 for key in z}
    for key in ("error", "point_error"):
        from_delta = z["mean"] * delta[key] / delta["mean"]
        z[key] = math.hypot(from_delta, z_delta[key] / delta["mean"])
        eta[key] = math.hypot(from_delta, z_delta[key] * (1 + 1 / delta["mean"])) / 2
    return {"z": z, "eta": eta}


def update_exponents(campaign: Campaign) -> None:
    path = TARGET / "exponents.json"
    complete = {bands: fits for bands, fits in campaign.fits.items() if len(fits) == 2}
    table = json.loads(path.read_bytes())
    for bands, fits in campaign.fits.items():
        entry = table.get(bands, {}) | exponent_entries(fits) | {"format_version": FORMAT_VERSION}
        if bands not in complete and {"delta", "z_delta"} <= entry.keys():
            entry |= derived_entries(entry["delta"], entry["z_delta"])
        table[bands] = entry
    write_json(path, dict(sorted(table.items())), versioned=False)

    exponents = [
        {name: Exponent(*(entry[name][field.name] for field in fields(Exponent))) for name in ("z", "eta")}
        for entry in table.values()
    ]
    save(figures.exponents_against_v([nesting(paper_bands(bands)) for bands in table], exponents, 2), "exponents")
    for together in SCALING_FIGURES:
        if all(bands in complete for bands in together):
            save(figures.scaling({bands: complete[bands] for bands in together}), "_".join(["scaling", *together]))


def update_phase_diagram(campaign: Campaign) -> None:
    path = TARGET / "phase_diagram.json"
    crossings = {
        bands: {row.pop("T"): Crossing(**row) for row in entry["crossings"]}
        for bands, entry in read_json(path, "models")["models"].items()
    }
    for bands, found in campaign.crossings.items():
        crossings[bands] = dict(sorted((crossings.get(bands, {}) | found).items()))
    fits = {bands: fit_crossings(found) for bands, found in crossings.items() if len(found) >= FEWEST_TEMPERATURES}
    write_json(path, {"models": {bands: phase_entry(found, fits.get(bands)) for bands, found in crossings.items()}})
    save(phase_diagram(crossings, fits), "phase_diagram")


def save_figures(campaign: Campaign, prefix: str) -> None:
    for exhibit in campaign.section.exhibits:
        if exhibit.name.startswith(prefix):
            save(exhibit, exhibit.name)


def main() -> None:
    if not RUNS.is_dir():
        sys.exit(f"There is no {RUNS} here: in a clone's top folder, sample a recipe of recipes/paper first")
    analysis = analyze(RUNS, run_figures=False)
    print(analysis.text)

    def runs_of(*recipes: str) -> list[RunAnalysis]:
        sampled = (run for run in analysis.runs if run.summary.run.samples)
        return [run for run in sampled if run.summary.run.folder.parent.name in recipes]

    for recipe in (*EXPONENT_RECIPES, "ordered"):
        for run in runs_of(recipe):
            save_run(run, recipe)
    update_exponents(Campaign(runs_of(*EXPONENT_RECIPES)))
    crossings = Campaign(runs_of("binder", "phase_diagram"))
    update_phase_diagram(crossings)
    save_figures(crossings, "binder_")
    save_figures(Campaign(runs_of("transition")), "inverse_chi_")


if __name__ == "__main__":
    main()
