"""Make the figures and the tables of docs/results.md from the records in docs/results/runs. It needs no run.

Each function answers one question with the records that exist so far. Its figure is saved, and its table is printed.
"""

import json
import math
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from torch_sfm import SpinFermionModel
from torch_sfm.analysis import Plot, with_error
from torch_sfm.analysis.figures.campaign import NestingPoint, exponents_against_v
from torch_sfm.analysis.figures.zone import draw_fermi_surfaces, zone_map
from torch_sfm.analysis.fits.exponents import SYMBOLS, Exponent
from torch_sfm.analysis.fits.phase_boundary import FEWEST_TEMPERATURES, boundary, fit_boundary
from torch_sfm.analysis.fits.symmetry import RADII
from torch_sfm.analysis.report.exponent_table import PAPER_EXPONENTS, PAPER_LATTICES
from torch_sfm.storage.files import FORMAT_VERSION, json_bytes

RESULTS = Path("docs/results")
PAPERS_CRITICAL_R = 1.2554
TARGET_RATIO = 0.75  # as in the recipe answers/critical_exponents

# χ⁻¹(0,0) and its error by (L, β, r), read off Figs. 15 and 10 of Bauer, Schattner, Trebst and Berg,
# Phys. Rev. Research 2, 023008 (2020). The points with r < 0 have u = 1.
BAUER = {
    (8, 10, 1.25): (0.001519, 0.000007),
    (12, 10, 1.25): (0.000673, 0.000002),
    (8, 10, 1.3333): (0.00204, 0.000013),
    (12, 10, 1.3333): (0.000928, 0.000004),
    (8, 40, 1.25): (0.000413, 0.000007),
    (8, 40, 1.3333): (0.000483, 0.000003),
    (8, 2, -1.86): (0.09917, 0.000902),
    (12, 2, -1.86): (0.097001, 0.001272),
    (8, 2.5, -1.86): (0.071802, 0.001062),
    (12, 2.5, -1.86): (0.067668, 0.001),
    (8, 4, -1.86): (0.036437, 0.000386),
    (12, 4, -1.86): (0.029752, 0.000596),
    (8, 10, -1.86): (0.016733, 0.000301),
    (12, 10, -1.86): (0.011637, 0.000382),
}


def records(question: str) -> dict[str, dict]:
    """Return the records of one recipe, by the names of its runs."""
    return {path.stem: json.loads(path.read_bytes()) for path in sorted((RESULTS / "runs" / question).glob("*.json"))}


def pair(entry: dict) -> tuple[float, float]:
    return entry["mean"], entry["error"]


def text(entry: dict | None) -> str:
    return with_error(*pair(entry)) if entry and entry["mean"] is not None else "-"


def print_table(title: str, rows: list[list]) -> None:
    print(title, *("| " + " | ".join(map(str, row)) + " |" for row in rows), "", sep="\n")


def save(plot: Plot, name: str) -> None:
    (RESULTS / f"{name}.png").write_bytes(plot.finish(name, "").png)


def derived_entries(delta: dict, z_delta: dict) -> dict[str, dict[str, float]]:
    """Return z and η from two stored exponents. Their runs are independent, so their errors add in squares."""
    z = {key: z_delta[key] / delta[key] for key in ("mean", "one_loop")}
    eta = {key: (2 - z[key] - z_delta[key]) / 2 for key in z}
    for key in ("error", "point_error"):
        from_delta = z["mean"] * delta[key] / delta["mean"]
        z[key] = math.hypot(from_delta, z_delta[key] / delta["mean"])
        eta[key] = math.hypot(from_delta, z_delta[key] * (1 + 1 / delta["mean"])) / 2
    return {"z": z, "eta": eta}


def fitted_in(run: dict) -> list[str]:
    """Return the exponents for which the paper uses this run's lattice."""
    return [name for name, lattice in PAPER_LATTICES.items() if lattice.items() <= run["model"].items()]


def update_exponents(file: str, runs: list[dict]) -> dict[str, dict]:
    """Put each fit that was made on the paper's lattice into a file of exponents, and return all that it holds."""
    path = RESULTS / file
    models = json.loads(path.read_bytes()) if path.exists() else {}
    for run in runs:
        for name in fitted_in(run):
            entry = models.setdefault(run["model"]["bands"], {"format_version": FORMAT_VERSION})
            place = {key: run["numbers"].get(key) for key in ("r_at_target", "correlation_ratio")}
            entry[name] = run["exponents"][name] | place | {"r": run["model"]["r"], "core_hours": run["core_hours"]}
            if PAPER_LATTICES.keys() <= entry.keys():
                entry |= derived_entries(entry["delta"], entry["z_delta"])
    path.write_bytes(json_bytes(dict(sorted(models.items())), versioned=False))
    return models


def show_exponents(name: str, title: str, models: dict[str, dict], published: dict) -> None:
    complete = {bands: models[bands] for bands in ("v1", "v2", "v3", "v4", "v5") if "z" in models.get(bands, {})}
    points = []
    rows = []
    for bands, entry in complete.items():
        exponents = {key: Exponent(*(entry[key][field.name] for field in fields(Exponent))) for key in SYMBOLS}
        points.append(NestingPoint(SpinFermionModel(bands=bands).nesting(), exponents, published.get(bands, {})))
        rows.append([bands, *exponents.values(), ", ".join(f"{each.one_loop:.3f}" for each in exponents.values())])
    print_table(f"{title}: Δ, zΔ, z, η, and the same at one loop", rows)
    if points:
        (RESULTS / f"{name}.png").write_bytes(exponents_against_v(points, n_flavors=2, title=title).png)


class Line:
    """The weighted straight line through a number that was measured at several r, in independent runs."""

    def __init__(self, r: list[float], entries: list[dict]) -> None:
        means, errors = np.array([pair(entry) for entry in entries]).T
        self.coefficients, self.covariance = np.polyfit(r, means, 1, w=1 / errors, cov="unscaled")
        self.slope = self.coefficients[0]
        self.misfit = float(np.sum(((np.polyval(self.coefficients, r) - means) / errors) ** 2))  # its χ²

    def at(self, r: float) -> tuple[float, float]:
        """Return the line's value and its error."""
        powers = np.array([r, 1])
        return float(powers @ self.coefficients), math.sqrt(powers @ self.covariance @ powers)


def at_target(runs: list[dict], name: str) -> dict:
    """Return a record at `r_at_target`, with the exponent `name`, from straight lines through runs of one lattice.

    The errors are carried to first order. The runs' counts of samples are added, and their other figures averaged.
    """
    sampled = [run["model"]["r"] for run in runs]
    fits = [run["exponents"][name] for run in runs]
    ratio = Line(sampled, [run["numbers"]["correlation_ratio"] for run in runs])
    exponent = Line(sampled, fits)
    r = float(sampled[0] + (TARGET_RATIO - ratio.at(sampled[0])[0]) / ratio.slope)
    _, ratio_error = ratio.at(r)
    r_error = ratio_error / abs(ratio.slope)
    mean, error = exponent.at(r)

    fit = fits[0] | {"mean": mean, "error": math.hypot(error, exponent.slope * r_error)}
    fit |= {key: sum(each[key] for each in fits) for key in fit if key.endswith("samples")}
    fit |= {key: float(np.mean([each[key] for each in fits])) for key in ("point_error", "misfit")}
    fit |= {"sampled_r": sampled, "line_misfits": {"ratio": ratio.misfit, "exponent": exponent.misfit}}
    numbers = {
        "r_at_target": {"mean": r, "error": r_error},
        "correlation_ratio": {"mean": TARGET_RATIO, "error": ratio_error},
    }
    hours = round(sum(run["core_hours"] for run in runs), 4)
    return {"model": runs[0]["model"] | {"r": r}, "exponents": {name: fit}, "numbers": numbers, "core_hours": hours}


def critical_exponents() -> None:
    lattices = defaultdict(list)
    for run in [*records("critical_exponents").values(), *records("critical_sides").values()]:
        for name in fitted_in(run):
            lattices[run["model"]["bands"], name].append(run)
    joined = [at_target(runs, name) for (_, name), runs in lattices.items() if len(runs) > 1]
    models = update_exponents("critical.json", joined)
    show_exponents("critical", "at the critical point", models, published={})


def papers_point() -> None:
    models = update_exponents("exponents.json", list(records("papers_point").values()))
    show_exponents("exponents", "at r = 1.26", models, PAPER_EXPONENTS)


def two_states() -> None:
    if record := records("two_states").get("v5"):
        plot = Plot()
        plot.panel(r"order $s = |\overline{\varphi}|$", "free energy", "r = 1.26, L = 20, β = 80")
        plot.points("v5", record["centers"], *pair(record["free_energy"]), linestyle="-")
        save(plot, "two_states")
        print_table("The log of the odds for order, and the hours", [[text(record["log_odds"]), record["core_hours"]]])


def difference(first: dict, second: dict) -> str:
    """Return the difference of two independent results, and in brackets that of one loop."""
    measured = with_error(first["mean"] - second["mean"], math.hypot(first["error"], second["error"]))
    one_loop = round(first["one_loop"] - second["one_loop"], 3) + 0.0  # adding zero drops the sign of -0.0
    return f"{measured} [{one_loop:.3f}]"


def systematics() -> None:
    models = json.loads((RESULTS / "critical.json").read_bytes())
    all_runs = records("systematics")
    changes = defaultdict(dict)
    for name, run in all_runs.items():
        bands = run["model"]["bands"]
        changes[name.replace(f"_bands={bands}", "")][bands] = run
    rows = []
    for change, runs in changes.items():
        exponent = "delta" if change.startswith("cold") else "z_delta"
        row = [change]
        z = {}
        for bands, run in runs.items():
            usual = models[bands]
            changed = usual | {exponent: run["exponents"][exponent]}
            z[bands] = derived_entries(changed["delta"], changed["z_delta"])["z"]
            row += [text(run["numbers"]["correlation_ratio"]), difference(changed[exponent], usual[exponent])]
        if z.keys() == {"v1", "v5"}:
            row.append(difference(z["v5"], z["v1"]))
        rows.append(row)
    hours = sum(run["core_hours"] for run in all_runs.values())
    print_table(f"Systematics ({hours:.1f} core-hours): R and the move for v1 and v5, and z of v5 minus z of v1", rows)


def phase_diagram() -> None:
    lines = defaultdict(lambda: defaultdict(dict))
    for run in records("phase_diagram").values():
        model = run["model"]
        if "r_at_target" in run["numbers"]:
            lines[model["bands"]][model["L"]][1 / model["beta"]] = pair(run["numbers"]["r_at_target"])
    if not lines:
        return
    plot = Plot(len(lines))
    rows = []
    for bands, by_size in lines.items():
        plot.panel("$T$", "$r$ at the correlation ratio 0.75", bands)
        plot.points("the paper", [0], [PAPERS_CRITICAL_R], style=4)
        for style, (size, line) in enumerate(sorted(by_size.items())):
            temperatures = np.array(sorted(line, reverse=True))
            r, errors = np.array([line[T] for T in temperatures]).T
            plot.points(f"L = {size}", temperatures, r, errors, style)
            rows.append([bands, size, *(f"β = {1 / T:g}: {with_error(*line[T])}" for T in temperatures)])
            if len(line) >= FEWEST_TEMPERATURES:
                fit = fit_boundary(temperatures, r, errors)
                fine = np.linspace(0, temperatures[0], 100)
                plot.line(f"_fit, L = {size}", fine, boundary(fine, *fit.parameters), style=style, linestyle=":")
                rows[-1] += [*map(with_error, fit.parameters, fit.errors), f"p = {fit.probability:.2g}"]
    save(plot, "phase_diagram")
    print_table("r_at_target on cooling, and the fit's r_c, a and b", rows)


def draw_two_flavors(plot: Plot) -> None:
    plot.panel(r"order $s = |\overline{\varphi}|$", "free energy", "two flavors, β = 40")
    rows = []
    for style, run in enumerate(sorted(records("order_of_transition").values(), key=lambda run: run["model"]["L"])):
        size = run["model"]["L"]
        x, mean, error = (np.array(values, float) for values in run["curves"]["free_energy"].values())
        plot.points(f"L = {size}, r = {run['model']['r']:.3f}", x, mean, error, style, linestyle="-")
        barrier = text(run["numbers"].get("barrier"))
        rows.append([size, run["states"]["count"], barrier, run["states"]["passages"], run["core_hours"]])
    print_table("Two flavors: L, the states, the barrier, the passages, the core-hours", rows)


def draw_one_flavor(plot: Plot) -> None:
    plot.panel(r"$\varphi^2$", "free energy", "one flavor, β = 40")
    studies = [record for name, record in records("two_states").items() if name.startswith("one_flavor")]
    rows = []
    for style, study in enumerate(sorted(studies, key=lambda study: study["L"])):
        label = f"L = {study['L']}, r = {study['r_equal_depths']['mean']:.3f}"
        plot.points(label, study["x"]["mean"], *pair(study["free_energy"]), style, linestyle="-")
        barriers = (text(study[key]) for key in ("barrier", "barrier_there", "barrier_back"))
        rows.append([study["L"], *barriers, text(study["r_equal_depths"])])
    print_table("One flavor: L, the barrier from all windows and from each way, and the r of equal depths", rows)


def order_of_transition() -> None:
    plot = Plot(2)
    draw_two_flavors(plot)
    draw_one_flavor(plot)
    save(plot, "order_of_transition")


def bauer_points() -> None:
    rows = []
    for run in records("bauer_points").values():
        point = tuple(run["model"][key] for key in ("L", "beta", "r"))
        chi, error = pair(run["numbers"]["chi"])
        theirs, their_error = BAUER[point]
        ratio = 1 / (chi * theirs)
        ratio_error = ratio * math.hypot(error / chi, their_error / theirs)
        ours = with_error(1 / chi, error / chi**2)
        rows.append([*point, ours, with_error(theirs, their_error), with_error(ratio, ratio_error)])
    print_table("L, β, r, our χ⁻¹, that of Bauer et al., and the ratio", rows)


def occupation() -> None:
    runs = [records("critical_exponents").get(f"wide_bands={bands}") for bands in ("v1", "v5")]
    if not all(runs):
        return
    plot = Plot(len(runs))
    for run in runs:
        model = SpinFermionModel(**run["model"])
        plot.panel("$k_x$", "$k_y$", f"{model.bands}, {plot.sizes(model)}")
        mean = np.array(run["curves"]["occupation"]["mean"])
        quantity = r"$n_x(\mathbf{k}) + n_y(\mathbf{k} + \mathbf{Q})$"
        zone_map(plot, "n", mean, np.nan * mean, model.twist, quantity, vmin=0, vmax=4, cmap="Blues")
        draw_fermi_surfaces(plot, model, model.hot_spots())
    save(plot, "occupation")


def draw_contours(plot: Plot, run: dict) -> None:
    """Draw the contours of χ⁻¹(0,q) that meet each of the paper's circles on the axes."""
    q, quarter = (np.array(run["curves"]["static"][key]) for key in ("x", "mean"))
    smooth = gaussian_filter(quarter, len(q) / 50, mode="mirror")
    plot.axes.contour(q, q, smooth, np.interp(RADII, q, smooth[0]), colors="black", linewidths=1.2)
    angle = np.linspace(0, np.pi / 2)
    for radius in RADII:
        plot.line("_circle", radius * np.cos(angle), radius * np.sin(angle), style=2, linestyle=":")
    plot.axes.set(xlim=(0, 1.6), ylim=(0, 1.6), aspect="equal")


def contours() -> None:
    runs = [run for name, run in records("systematics").items() if name.startswith("wide_size")]
    runs += [run for run in records("critical_exponents").values() if run["model"]["L"] == 80]
    runs = sorted((run for run in runs if run["model"]["bands"] == "v5"), key=lambda run: run["model"]["L"])
    if not runs:
        return
    plot = Plot(len(runs), width=3.4)
    rows = []
    for run in runs:
        plot.panel("$q_x$", "$q_y$", f"v5, L = {run['model']['L']}, β = 20")
        draw_contours(plot, run)
        rows.append([run["model"]["L"], *(f"{text(each)}; {each['one_loop']:.3f}" for each in run["anisotropy"])])
    save(plot, "contours")
    print_table("L, and the anisotropy at both radii, each beside one loop", rows)


def damping() -> None:
    runs = records("damping")
    if not runs:
        return
    plot = Plot()
    plot.panel("$q$ along $x$", r"damping $\gamma(q)$", log=True)
    for style, (name, run) in enumerate(runs.items()):
        q, mean, error, one_loop = (np.array(values) for values in run["curves"]["damping"].values())
        plot.points(name.partition("_")[0], q, mean, error, style)
        plot.line("_one loop" if style else "one loop", q, one_loop, style=style, linestyle=":")
        print_table(f"Damping of the {name}", [[*np.round(q, 2)], [*map(with_error, mean, error)], [*one_loop]])
    plot.line("$1/q$", q[1:6], 1.3 * mean[1] * q[1] / q[1:6], style=2)
    save(plot, "damping")


if __name__ == "__main__":
    critical_exponents()
    systematics()
    papers_point()
    two_states()
    phase_diagram()
    order_of_transition()
    bauer_points()
    occupation()
    contours()
    damping()
