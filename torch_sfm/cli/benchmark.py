"""Measure speed, against the paper's algorithm and an earlier release or commit.

Chains are kept in the folder, so a second call only times them again. Run it on an idle machine.
"""

import os
import shutil
from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path

from torch_sfm.errors import require

_CASES = ("A", "B", "C", "D", "S", "W")
_FILES = {  # each study is a function, in one of these files of the benchmark package
    "comparison": ("compare", "forces"),
    "release": ("release",),
    "kernel": ("kernel", "large", "threads"),
    "parts": ("parts",),
    "gpu": ("gpu",),
    "scaling": ("volume", "beta"),
    "solvers": ("solves", "preconditioner"),
    "models": ("flavors", "exact", "models", "time_step", "determinant"),
    "couplings": ("couplings",),
    "states": ("passages",),
    "jobs": ("observables", "ranks", "busy", "history"),
}
_STUDIES = {study: file for file, studies in _FILES.items() for study in studies}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"{', '.join(_STUDIES)} or all (default: compare)")
    parser.add_argument("--quick", action="store_true", help="tiny lattices, to see in two minutes that it all runs")
    parser.add_argument("--dir", type=Path, default=Path("runs/benchmark"), help="default: %(default)s")
    parser.add_argument(
        "--max-samples", type=int, default=10**6, help="cut the chains of volume, beta, release and passages"
    )
    parser.add_argument("--baseline", default="", help="for release: an earlier release's Python, or a source tree")
    parser.add_argument("--cases", nargs="+", choices=_CASES, default=_CASES, help="for release (default: all)")
    parser.add_argument("--device", help="for gpu (default: cuda)")
    parser.add_argument("--threads", type=int, help="for both algorithms (default: all cores)")


def _find_baseline(given: str) -> str:
    """Return the absolute path of the baseline, which is a Python or a source tree."""
    path = os.path.expanduser(given)
    # Without its compiled kernel, a tree would run on the far slower twin.
    found = path if path and any(Path(path).glob("torch_sfm/kernel/_kernel*.so")) else shutil.which(path)
    require(
        bool(found),
        "the study release needs --baseline: the path of a Python in which an earlier release is installed, "
        "or of a source tree in which `python setup.py build_ext --inplace` has built the kernel",
    )
    return os.path.abspath(str(found))


def run(options: Namespace) -> int:
    names = list(_STUDIES) if "all" in options.studies else options.studies or ["compare"]
    if "all" in options.studies and not options.baseline:
        names.remove("release")
    if "all" in options.studies and not options.device:
        names.remove("gpu")
    baseline = _find_baseline(options.baseline) if "release" in names else ""
    for name in names:
        require(name in _STUDIES, f"there is no study {name}: choose from {', '.join(_STUDIES)} or all")
    require(options.threads is None or 1 <= options.threads <= 1024, "--threads must be from 1 to 1024")
    require(options.max_samples >= 20, "--max-samples must be 20 or more")
    import torch

    from torch_sfm.benchmark.chains import Bench

    threads = options.threads or torch.get_num_threads()
    folder = options.dir.expanduser() / ("quick" if options.quick else "")
    bench = Bench(folder, options.quick, options.max_samples, baseline, options.cases, options.device or "cuda")
    for name in names:
        torch.set_num_threads(threads)  # a study may have changed it
        getattr(import_module(f"torch_sfm.benchmark.{_STUDIES[name]}"), name)(bench)
    print(f"Tables, figures and chains: {bench.folder}")
    return 0
