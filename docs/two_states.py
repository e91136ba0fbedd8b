"""Find a free energy whose barrier is too slow to cross, by pulling a chain over it with a spring.

In each window a spring holds a coordinate x of the field near a center c. The window's free energy A(c) has the slope
stiffness · ⟨c − x⟩, exactly. And exp(−A) is the model's own distribution of x, smoothed over 1/√stiffness.
Each window starts from the last field of the one before. The slopes are recorded, and draw_results.py integrates them.

    python docs/two_states.py [STUDY ...]     # all of STUDIES by default; the same command resumes
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp, softmax
from torch import Tensor

from torch_sfm import Run, SpinFermionModel, Term
from torch_sfm.cli import main
from torch_sfm.statistics import gamma_method
from torch_sfm.storage.files import write_json
from torch_sfm.theory.order_potential import extent

FOLDER = Path("runs/answers/two_states")
RECORDS = Path("docs/results/runs/two_states")


class Study(NamedTuple):
    """The windows of one model."""

    recipe: list[str]  # its name and its overrides
    first_window: list[str]  # further overrides, for the one window that has no field to start from
    coordinate: str
    centers: np.ndarray  # in the order in which they are visited
    stiffness: float  # it must outweigh the negative curvature of the barrier, or x would slide off


def papers_point() -> Study:
    """Return the windows of v5 at the paper's r, from the disordered state near s = 0.04 to the ordered one at 0.25."""
    recipe = ["answers/papers_point", "scan=null", "model.bands=v5", "run.warmup=12", "run.samples=28"]
    return Study(recipe, ["run.warmup=30", "sampler.initial_order=0.025"], "order", np.arange(1, 11) / 40, 2e4)


def one_flavor(size: int) -> Study:
    """Return the windows of the model of Bauer et al. at T = 0.025, at an r where they see χ⁻¹ jump.

    The order would be a poor coordinate here. An ordered field can lower it by turning slowly in τ, and stay ordered.
    """
    beta = 40
    model = [f"model.L={size}", f"model.beta={beta}", "model.r=1.45", "model.dtau=0.2", "model.twist=[1,0]"]
    recipe = ["bauer_paper", *model, "run.warmup=24", "run.samples=48"]
    centers = np.array([1.88, 1.92, 1.96, 2, 2.05, 2.1, 2.16, 2.22, 2.29, 2.36, 2.44, 2.52, 2.6, 2.68])
    # Every other center is left for the way back. Then a field that lags behind the spring shows as a zigzag.
    there_and_back = np.concatenate([centers[0::2], centers[1::2][::-1]])
    first_window = ["run.warmup=60", "sampler.initial_order=0.05"]
    return Study(recipe, first_window, "phi2", there_and_back, stiffness=3 * beta * size**2)


STUDIES = {"v5": papers_point()} | {f"one_flavor_L={size}": one_flavor(size) for size in (8, 10, 12)}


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
        "slope": {"mean": slopes.tolist(), "error": errors.tolist()},
        "free_energy": {"mean": free_energy.tolist(), "error": np.linalg.norm(shares * errors, axis=1).tolist()},
        "log_odds": {"mean": float(log_odds), "error": float(np.linalg.norm(shares_in_odds * errors))},
    }


def record(name: str) -> None:
    """Sample one of the STUDIES, and write its slopes down."""
    study = STUDIES[name]
    windows = sample_windows(FOLDER / name, study)
    slopes, errors = np.array([slope_of(window) for window in windows]).T
    entries = {
        "model": Run(windows[0]).model.replace(terms={}).settings,
        "core_hours": round(sum(map(seconds_of, windows)) / 3600, 4),
        "stiffness": study.stiffness,
        "centers": study.centers.tolist(),
        "slope": {"mean": slopes.tolist(), "error": errors.tolist()},
    }
    write_json(RECORDS / f"{name}.json", entries)


def seconds_of(window: Path) -> float:
    return sum(json.loads(path.read_bytes())["seconds"] for path in window.glob("chain-*/status.json"))


if __name__ == "__main__":
    names = sys.argv[1:] or list(STUDIES)
    if unknown := [name for name in names if name not in STUDIES]:
        sys.exit(f"There is no study {unknown[0]}: choose from {', '.join(STUDIES)}.")
    for name in names:
        record(name)
