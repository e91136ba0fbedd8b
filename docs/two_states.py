"""Find a free energy whose barrier is too slow to cross, by pulling a chain over it with a spring.

In each window a spring holds a coordinate x of the field near a center c. The window's free energy A(c) has the slope
stiffness · ⟨c − x⟩, exactly. And exp(−A) is the model's own distribution of x, smoothed over 1/√stiffness.
Each window starts from the last field of the one before. The results go into a record for draw_results.py.

    python docs/two_states.py [STUDY ...]     # all of STUDIES by default; the same command resumes
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import isotonic_regression
from scipy.special import logsumexp, softmax
from torch import Tensor

from torch_sfm import Run, SpinFermionModel, Term
from torch_sfm.cli import main
from torch_sfm.statistics import gamma_method
from torch_sfm.storage.files import write_json
from torch_sfm.theory.order_potential import extent

FOLDER = Path("runs/answers/two_states")
RECORDS = Path("docs/results/runs/two_states")
BORDER = 0.11  # the order between the two states of v5; the disordered one hardly reaches so far
GRID_POINTS = 60  # of a free energy between the windows; they resolve its narrowest minimum
REDRAWS = 400  # these give an error to within 4%


class Study(NamedTuple):
    """The windows of one model."""

    recipe: list[str]  # its name and its overrides
    first_window: list[str]  # further overrides, for the one window that has no field to start from
    coordinate: str  # as for a Spring
    centers: np.ndarray  # in the order in which they are visited
    stiffness: float  # it must outweigh the negative curvature of the barrier, or x would slide off


def papers_point() -> Study:
    """Return the windows of v5 at the paper's r, from the disordered state near s = 0.04 to the ordered one at 0.25."""
    recipe = ["answers/papers_point", "scan=null", "model.bands=v5", "run.warmup=12", "run.samples=28"]
    first_window = ["run.warmup=30", "sampler.initial_order=0.025"]
    return Study(recipe, first_window, "order", centers=np.arange(1, 11) / 40, stiffness=2e4)


def one_flavor(size: int, twist: list[int]) -> Study:
    """Return the windows of the model of Bauer et al. at T = 0.025, at an r where they see χ⁻¹ jump.

    The order would be a poor coordinate here. An ordered field can lower it by turning slowly in τ, and stay ordered.
    """
    beta = 40
    model = [f"model.L={size}", f"model.beta={beta}", "model.r=1.45", "model.dtau=0.2", f"model.twist={twist}"]
    recipe = ["bauer_paper", *model, "run.warmup=24", "run.samples=48"]
    centers = np.array([1.88, 1.92, 1.96, 2, 2.05, 2.1, 2.16, 2.22, 2.29, 2.36, 2.44, 2.52, 2.6, 2.68])
    # Every other center is left for the way back. Then a field that lags behind the spring shows as a zigzag.
    there_and_back = np.concatenate([centers[0::2], centers[1::2][::-1]])
    first_window = ["run.warmup=60", "sampler.initial_order=0.05"]
    stiffness = 3 * beta * size**2  # the free energy's curvature grows with the lattice, so the spring must too
    return Study(recipe, first_window, "phi2", there_and_back, stiffness)


STUDIES = {
    "v5": papers_point(),
    "one_flavor_L=6": one_flavor(6, twist=[1, 1]),
    "one_flavor_L=12": one_flavor(12, twist=[1, 0]),
}


class Spring(Term):
    """(stiffness/2) (x − center)². The `coordinate` x is "order", the length of the field's mean, or "phi2"."""

    def __init__(self, coordinate: str, center: float, stiffness: float) -> None:
        self.coordinate = coordinate
        self.center = center
        self.stiffness = stiffness

    def value(self, model: SpinFermionModel, phi: Tensor) -> Tensor:
        x = phi.flatten(1).mean(1).norm() if self.coordinate == "order" else phi.square().sum(0).mean()
        return self.stiffness / 2 * (x - self.center) ** 2

    def curvature(self, model: SpinFermionModel) -> float:
        return 0.0  # it stiffens a single direction, and so must not add to the first mass of all


def sample_windows(folder: Path, study: Study) -> list[Path]:
    """Run or resume one window for each center, in turn, and return their folders."""
    windows: list[Path] = []
    for center in study.centers:
        settings = f"coordinate: {study.coordinate}, center: {center}, stiffness: {study.stiffness}"
        spring = f"{{name: '{__file__}:Spring', {settings}}}"
        keys = [f"model.terms.spring={spring}", "observables=[order_parameter]"]
        keys += [f"run.start_from={windows[-1]}"] if windows else study.first_window
        windows.append(folder / f"center={center:g}")
        if status := main(["sample", *study.recipe, *keys, f"run.dir={windows[-1]}"]):
            sys.exit(status)
        if (run := Run(windows[-1])).samples < run.recipe["run"]["samples"]:
            sys.exit(f"The run in {run.folder} has stopped early. The same command resumes it.")
    return windows


def slope_of(window: Path) -> tuple[float, float]:
    """Return the slope of the free energy at a window's center, and its error."""
    run = Run(window)
    (spring,) = run.model.settings["terms"].values()
    if spring["coordinate"] == "order":
        x = gamma_method([np.sqrt(chi / extent(run.model)) for chi in run.series("chi")])  # χ(0,0) = β L² s²
    else:
        x = gamma_method(run.series("phi2"))
    return spring["stiffness"] * (spring["center"] - x.mean), spring["stiffness"] * x.error


def weigh(centers: np.ndarray, slopes: np.ndarray, errors: np.ndarray, border: float) -> dict[str, dict]:
    """Return the free energy, and the log of the odds for order, from independent slopes at evenly spaced centers."""
    # The free energy is linear in the slopes. This matrix holds each slope's share, and so carries their errors too.
    shares = cumulative_trapezoid(np.eye(len(centers)), centers, axis=0, initial=0)
    free_energy = shares @ slopes
    log_ordered = np.where(centers > border, -free_energy, -np.inf)
    log_disordered = np.where(centers > border, -np.inf, -free_energy)
    log_odds = logsumexp(log_ordered) - logsumexp(log_disordered)
    shares_in_odds = (softmax(log_disordered) - softmax(log_ordered)) @ shares
    return {
        "free_energy": {"mean": free_energy.tolist(), "error": np.linalg.norm(shares * errors, axis=1).tolist()},
        "log_odds": {"mean": float(log_odds), "error": float(np.linalg.norm(shares_in_odds * errors))},
    }


def balanced(centers: np.ndarray, slopes: np.ndarray, stiffness: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return x, the free energy F(x) − tilt · x whose two minima are equally deep, and that tilt, from rising centers.

    This is Maxwell's construction: F is compared with the highest convex curve below it, where it lies furthest above.
    """
    means = centers - slopes / stiffness  # a window's slope is that of F at its mean x, which undoes the smoothing
    x = np.linspace(means[0], means[-1], GRID_POINTS)
    fine_slopes = np.interp((x[1:] + x[:-1]) / 2, means, slopes)
    convex_slopes = isotonic_regression(fine_slopes).x  # the closest slopes that never fall
    tilt = convex_slopes[np.cumsum(fine_slopes - convex_slopes).argmax()]
    free_energy = np.concatenate([[0], np.cumsum((fine_slopes - tilt) * np.diff(x))])
    return x, free_energy - free_energy.min(), float(tilt)


def height_of(free_energy: np.ndarray) -> float:
    """Return the most that a curve rises above its lowest points on both sides. That is 0 if it has one minimum."""
    lowest_before = np.minimum.accumulate(free_energy)
    lowest_after = np.minimum.accumulate(free_energy[::-1])[::-1]
    return float((free_energy - np.maximum(lowest_before, lowest_after)).max())


def find_barrier(centers: np.ndarray, slopes: np.ndarray, errors: np.ndarray, stiffness: float) -> dict[str, dict]:
    """Return the `balanced` free energy, its barrier and its tilt. The errors come from redrawing the slopes."""
    rising = centers.argsort()
    centers, slopes, errors = centers[rising], slopes[rising], errors[rising]

    def numbers(slopes: np.ndarray) -> dict[str, np.ndarray | float]:
        x, free_energy, tilt = balanced(centers, slopes, stiffness)
        return {"x": x, "free_energy": free_energy, "barrier": height_of(free_energy), "tilt": tilt}

    redrawn = [numbers(each) for each in np.random.default_rng(0).normal(slopes, errors, (REDRAWS, len(slopes)))]
    return {
        name: {"mean": mean, "error": np.std([each[name] for each in redrawn], axis=0)}
        for name, mean in numbers(slopes).items()
    }


def transition(model: SpinFermionModel, study: Study, slopes: np.ndarray, errors: np.ndarray) -> dict:
    """Return the barrier in φ², from all windows and from each way alone, and the r at which it is measured."""
    found: dict = find_barrier(study.centers, slopes, errors, study.stiffness)
    tilt = found.pop("tilt")
    r_per_tilt = 2 / extent(model)  # the action holds r · extent · φ²/2
    found["r_equal_depths"] = {"mean": model.r - r_per_tilt * tilt["mean"], "error": r_per_tilt * tilt["error"]}
    there, back = np.split(np.arange(len(slopes)), 2)
    for name, way in {"barrier_there": there, "barrier_back": back}.items():
        found[name] = find_barrier(study.centers[way], slopes[way], errors[way], study.stiffness)["barrier"]
    return {"L": model.L} | found


def record(name: str) -> None:
    """Sample one of the STUDIES, and write down its slopes and what follows from them."""
    study = STUDIES[name]
    windows = sample_windows(FOLDER / name, study)
    slopes, errors = np.array([slope_of(window) for window in windows]).T
    entries = {
        "core_hours": round(sum(map(seconds_of, windows)) / 3600, 4),
        "centers": study.centers,
        "slope": {"mean": slopes, "error": errors},
    }
    if study.coordinate == "order":
        entries |= weigh(study.centers, slopes, errors, BORDER)
    else:
        entries |= transition(Run(windows[0]).model, study, slopes, errors)
    write_json(RECORDS / f"{name}.json", entries)


def seconds_of(window: Path) -> float:
    return sum(json.loads(path.read_bytes())["seconds"] for path in window.glob("chain-*/status.json"))


if __name__ == "__main__":
    names = sys.argv[1:] or list(STUDIES)
    if unknown := [name for name in names if name not in STUDIES]:
        sys.exit(f"There is no study {unknown[0]}: choose from {', '.join(STUDIES)}.")
    for name in names:
        record(name)
