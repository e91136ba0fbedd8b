"""Weigh the two states of v5 at the paper's point, by pulling a chain from one to the other with a spring.

A chain with a bias would need days to pass between them often enough, and this method needs no passage. In each window
a spring holds the order s = |mean φ| near a center c. The window's free energy A(c) has the slope stiffness · ⟨c − s⟩,
exactly. And exp(−A) is the model's own distribution of s, smoothed over 1/√stiffness, which is 0.007 here.

Each window starts from the last field of the one before. The same command resumes, and takes overrides of the recipe.
"""

import json
import sys
from pathlib import Path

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
RECORD = Path("docs/results/runs/two_states/v5.json")
CENTERS = np.arange(1, 11) / 40  # from the disordered state, near s = 0.04, to the ordered one at 0.25
BORDER = 0.11  # between the two states; the disordered one hardly reaches so far
STIFFNESS = 2e4  # it must outweigh the negative curvature of the barrier, or s would slide off
FIRST_WARMUP = 30  # trajectories
LATER_WARMUP = 12  # these start from a tuned sampler and a field that is nearly right
SAMPLES = 28


class OrderSpring(Term):
    """(stiffness/2) (s − center)², where s is the length of the field's mean."""

    def __init__(self, center: float, stiffness: float) -> None:
        self.center = center
        self.stiffness = stiffness

    def value(self, model: SpinFermionModel, phi: Tensor) -> Tensor:
        return self.stiffness / 2 * (phi.flatten(1).mean(1).norm() - self.center) ** 2

    def curvature(self, model: SpinFermionModel) -> float:
        return 0.0  # it stiffens a single mode, and so must not add to the first mass of all


def sample_windows(folder: Path, centers: np.ndarray, stiffness: float, overrides: list[str]) -> list[Path]:
    """Run or resume one window for each center, in turn, and return their folders."""
    windows: list[Path] = []
    for center in centers:
        spring = f"{{name: '{__file__}:OrderSpring', center: {center}, stiffness: {stiffness}}}"
        keys = ["scan=null", "model.bands=v5", f"model.terms.spring={spring}", "observables=[order_parameter]"]
        if windows:
            keys += [f"run.start_from={windows[-1]}", f"run.warmup={LATER_WARMUP}"]
        else:
            keys += [f"sampler.initial_order={center}", f"run.warmup={FIRST_WARMUP}"]
        windows.append(folder / f"center={center:g}")
        keys += [f"run.dir={windows[-1]}", f"run.samples={SAMPLES}", *overrides]
        if status := main(["sample", "answers/papers_point", *keys]):
            sys.exit(status)
    return windows


def slope_of(window: Path) -> tuple[float, float]:
    """Return the slope of the free energy at a window's center, and its error."""
    run = Run(window)
    (spring,) = run.model.settings["terms"].values()
    orders = [np.sqrt(chi / extent(run.model)) for chi in run.series("chi")]  # on each field, χ(0,0) = β L² s²
    order = gamma_method(orders)
    return spring["stiffness"] * (spring["center"] - order.mean), spring["stiffness"] * order.error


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


if __name__ == "__main__":
    windows = sample_windows(FOLDER, CENTERS, STIFFNESS, sys.argv[1:])
    slopes, errors = np.array([slope_of(window) for window in windows]).T
    seconds = sum(json.loads(path.read_bytes())["seconds"] for path in FOLDER.glob("*/chain-*/status.json"))
    record = {"core_hours": round(seconds / 3600, 4), "centers": CENTERS.tolist()}
    write_json(RECORD, record | weigh(CENTERS, slopes, errors, BORDER))
