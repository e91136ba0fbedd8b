"""The tables that say how a run was made, and whether it passed its own checks."""

import textwrap

from torch_sfm.analysis.estimates.checks import fails_check
from torch_sfm.analysis.report.page import Table
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.storage import Run
from torch_sfm.trees import flatten
from torch_sfm.version import __version__

_LONGEST_VALUE = 200  # characters; a map may have thousands
_CHECKS = {
    "exp_minus_delta_h": "⟨exp(−ΔH)⟩",
    "identity": "⟨φ̂* · ∂S/∂φ̂*⟩ over all modes",
    "identity_zero_mode": "the same for the zero mode",
}


def check_table(summary: Summary) -> Table:
    rows = [
        [_CHECKS.get(name, name), str(estimate), "FAILED" if fails_check(estimate) else "no alarm"]
        for name, estimate in summary.checks.items()
    ]
    return Table("Self-checks, which are exactly 1 for a correct chain", ["", "value", ""], rows)


def parameter_table(run: Run) -> Table:
    """Every setting of the run, and the versions that made and analysed it."""
    settings = flatten(run.recipe | {"model": run.specification.model})
    if "callbacks" in run.recipe:  # a chain made in Python has no recipe that holds their arguments
        settings |= flatten({"callbacks": {name: part.get("arguments", {}) for name, part in run.parts.items()}})
    rows = []
    for key, value in settings.items():
        unset = "off" if key.count(".") == 1 and key.startswith(("observables.", "tuners.")) else "none"
        rows.append([key, unset if value is None else textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=" …")])
    for launch in run.launches:
        versions = ", ".join(f"{name} {version}" for name, version in launch.get("versions", {}).items())
        kernel = f"kernel {launch.get('kernel')}, threads {launch.get('threads')}"
        rows.append([f"sampled from trajectory {launch.get('step')}", f"{launch.get('time')}; {versions}; {kernel}"])
    rows.append(["analysed with", f"torch-sfm {__version__}, after discarding {run.discarded} samples of each chain"])
    return Table("Parameters and versions", ["", "value"], rows)
