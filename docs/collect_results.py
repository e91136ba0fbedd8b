"""Copy what docs/results.md shows from the analysis of `make paper` into docs/results.

The runs take hours, and may be made on several machines. So a result whose runs are not here stays as it is.
"""

import csv
import gzip
import json
import math
import posixpath
import shutil
import sys
from dataclasses import fields
from pathlib import Path

from torch_sfm.analysis.figures.campaign import NestingPoint, exponents_against_v
from torch_sfm.analysis.fits.exponents import Exponent
from torch_sfm.analysis.report.exponent_table import PAPER_EXPONENTS, PAPER_LATTICES
from torch_sfm.model import SpinFermionModel
from torch_sfm.storage.files import json_bytes, write_atomically, write_json

RUNS = Path("runs/results")
ANALYSIS = RUNS / "analysis"
TARGET = Path("docs/results")
APART = "delta_small_v"  # this recipe has an analysis of its own, and its fits stay out of exponents.json

# The figures to keep, by name. With those of every run, the folder would pass 5 MB.
FIGURES_ACROSS_RUNS = (
    "all_scaling",
    "all_scaling_lambda*",
    "exponents_*lambda*",
    "phase_diagram",
    "binder_*",
    "collapse_*",
    "pairing",
    "superfluid_density",
)
FIGURES_OF_ONE_RUN = {"z_delta/bands=v1": ("map", "symmetry"), "z_delta/bands=v5": ("map", "symmetry")}
LARGEST_PLAIN_TABLE = 100_000  # bytes; a larger one is compressed


def copy_figure(picture: Path, name: str) -> None:
    """Copy a figure, and the table of all that is drawn on it."""
    shutil.copyfile(picture, TARGET / f"{name}.png")
    table = picture.with_suffix(".csv").read_bytes()
    plain = TARGET / f"{name}.csv"
    compressed = TARGET / f"{name}.csv.gz"
    if len(table) > LARGEST_PLAIN_TABLE:
        compressed.write_bytes(gzip.compress(table, mtime=0))
        plain.unlink(missing_ok=True)
    else:
        plain.write_bytes(table)
        compressed.unlink(missing_ok=True)


def plain_name(run: str) -> str:
    """Turn a run's folder, such as delta/bands=v1, into a file's name, such as delta_v1."""
    return run.replace("/bands=", "_")


def copy_figures() -> None:
    for pattern in FIGURES_ACROSS_RUNS:
        for picture in (ANALYSIS / "figures").glob(f"{pattern}.png"):
            copy_figure(picture, picture.stem)
    for run, names in FIGURES_OF_ONE_RUN.items():
        for name in names:
            picture = RUNS / run / f"analysis/figures/{name}.png"
            if picture.exists():
                copy_figure(picture, f"{plain_name(run)}_{name}")


def read(path: Path) -> dict:
    return json.loads(path.read_bytes()) if path.exists() else {}


def derived_entries(delta: dict, z_delta: dict) -> dict[str, dict[str, float]]:
    """Return z and η from two stored exponents. Their runs are independent, so their errors add in squares."""
    z = {key: z_delta[key] / delta[key] for key in ("mean", "one_loop")}
    eta = {key: (2 - z[key] - z_delta[key]) / 2 for key in z}
    for key in ("error", "point_error"):
        from_delta = z["mean"] * delta[key] / delta["mean"]
        z[key] = math.hypot(from_delta, z_delta[key] / delta["mean"])
        eta[key] = math.hypot(from_delta, z_delta[key] * (1 + 1 / delta["mean"])) / 2
    return {"z": z, "eta": eta}


def update_exponents() -> None:
    """Take over each fit that was made on the paper's lattice. A model's other fit may be a stored one."""
    models = read(TARGET / "exponents.json")
    for label, entry in read(ANALYSIS / "exponents.json").items():
        fits = {}
        for name, lattice in PAPER_LATTICES.items():
            if lattice.items() <= entry.get(name, {}).items():
                fits[name] = entry[name]
        merged = models.get(label, {}) | fits
        if len(fits) == len(PAPER_LATTICES):
            models[label] = entry
        elif fits and "z" in merged:
            models[label] = merged | derived_entries(merged["delta"], merged["z_delta"])
    write_atomically(TARGET / "exponents.json", json_bytes(dict(sorted(models.items())), versioned=False))


def draw_exponents_of_paper() -> None:
    """Draw the analysis' figure against v once more, so that it also holds the bands whose runs are not here."""
    models = read(TARGET / "exponents.json")
    points = []
    for bands in ("v1", "v2", "v3", "v4", "v5"):
        exponents = {}
        for name in ("z", "eta"):
            exponents[name] = Exponent(*(models[bands][name][field.name] for field in fields(Exponent)))
        points.append(NestingPoint(SpinFermionModel(bands=bands).nesting(), exponents, PAPER_EXPONENTS.get(bands, {})))
    exhibit = exponents_against_v(points, n_flavors=2, title="the paper's model")
    (TARGET / "exponents.png").write_bytes(exhibit.png)
    (TARGET / "exponents.csv").write_bytes(exhibit.csv)


def update_models(name: str) -> None:
    """Take over the models of a file that lists them under the key `models`."""
    new = read(ANALYSIS / name)
    if new:
        models = read(TARGET / name).get("models", {}) | new["models"]
        write_json(TARGET / name, new | {"models": models})


def folders_of(run: str, summary: dict) -> list[str]:
    """Return the folders of all runs in one summary. The one that names no seed comes first, and lends its name."""
    joined = [posixpath.normpath(f"{run}/{other}") for other in summary["joined_runs"]]
    return sorted([run, *joined], key=lambda folder: ("seed=" in folder, folder))


def run_row(folders: list[str], summary: dict) -> dict[str, object]:
    """Return the line of runs.csv for one run, or for several that the analysis has joined."""
    statuses = [read(path) for folder in folders for path in (RUNS / folder).glob("chain-*/status.json")]
    observables = summary["observables"]
    row: dict[str, object] = {"run": folders[0], "joined_with": " | ".join(folders[1:])}
    row |= {key: summary["model"][key] for key in ("bands", "L", "beta", "r", "g")}
    row["samples"] = summary["samples"]
    row["core_hours"] = round(sum(status["seconds"] for status in statuses) / 3600, 4)
    for name in ("chi", "binder", "phi2"):
        row |= {f"{name}_{part}": observables[name][part] for part in ("mean", "error", "effective_samples")}
    row["warnings"] = " | ".join(summary["warnings"])
    return row


def summary_files() -> dict[str, Path]:
    """Return the file with each run's summary, by the run's folder below RUNS."""
    together = ANALYSIS / "runs"
    files = {path.parent.relative_to(together).as_posix(): path for path in together.glob("*/*/summary.json")}
    for path in (RUNS / APART / "analysis/runs").glob("*/summary.json"):
        files[f"{APART}/{path.parent.name}"] = path
    return files


def update_runs() -> None:
    """Write a line for every run, and keep the whole summary of those that were made for an exponent."""
    table = TARGET / "runs.csv"
    rows = {}
    if table.exists():
        rows = {row["run"]: row for row in csv.DictReader(table.read_text(encoding="utf-8").splitlines())}
    for run, path in summary_files().items():
        summary = read(path)
        folders = folders_of(run, summary)
        name = folders[0]
        if summary["samples"] > 0:
            rows[name] = run_row(folders, summary)
        if summary["exponents"] and "/bands=" in name:
            from_this_name = {"joined_runs": [posixpath.relpath(folder, name) for folder in folders[1:]]}
            write_json(TARGET / f"{plain_name(name)}.json", summary | from_this_name)
    with table.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(next(iter(rows.values()), {})), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows[run] for run in sorted(rows))


def main() -> None:
    if not any(ANALYSIS.glob("runs/*/*/summary.json")):
        sys.exit(f"There is no joint analysis in {ANALYSIS}: run `make paper` in a clone's top folder")
    copy_figures()
    update_exponents()
    draw_exponents_of_paper()
    update_models("phase_diagram.json")
    update_models("collapse.json")
    update_runs()


if __name__ == "__main__":
    main()
