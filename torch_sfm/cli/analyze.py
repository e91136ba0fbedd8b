"""Turn runs, finished or not, into tables, fits, figures and a report.

Runs are sorted by their parameters, and each analysis that they allow is done.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torch_sfm.errors import require

if TYPE_CHECKING:
    from torch_sfm.analysis import Topic


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="a run, a scan, a folder of them, or a pack"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write here, and nothing into the runs' folders")
    for name, default in (("omega", "10π/β to 2"), ("q", "8π/L to 2.3")):
        text = f"fit from START up to but not including END (default: the paper's, {default})"
        parser.add_argument(f"--{name}-window", nargs=2, type=float, metavar=("START", "END"), help=text)
    parser.add_argument(
        "--estimator",
        choices=("auto", "plain", "identity"),
        default="auto",
        help="of χ⁻¹ in fits and figures (default: identity, if the run measured it)",
    )
    parser.add_argument("--discard", type=int, default=0, metavar="N", help="drop the first N samples of each chain")
    text = "samples in each block of the jackknife (default: 10 tau_int, if that leaves 12 blocks)"
    parser.add_argument("--block-length", type=int, metavar="N", help=text)
    parser.add_argument("--no-run-figures", action="store_true", help="draw only the figures across runs")
    text = "of the figures; journal makes each one column wide (default: %(default)s)"
    parser.add_argument("--style", choices=("report", "journal"), default="report", help=text)
    text = "also continue G to real frequencies at the hot and cold spots; this needs the library fredipy"
    parser.add_argument("--spectral-function", action="store_true", help=text)
    text = "run this Python file, and add each Topic that it defines to the report; it may be given several times"
    parser.add_argument("--topics", action="append", default=[], type=Path, metavar="FILE", help=text)


def _topics_of(path: Path) -> "list[type[Topic]]":
    """Run a user's Python file, and return the Topic classes that it defines."""
    from torch_sfm.analysis.report.topic import topics_in
    from torch_sfm.recipe.components import import_file

    path = path.expanduser().resolve()
    require(path.is_file() and path.suffix == ".py", f"--topics is {path}, which is not a Python file")
    topics = topics_in(import_file(path, path.read_bytes()))
    require(bool(topics), f"{path} defines no class derived from torch_sfm.analysis.Topic")
    return topics


def run(options: Namespace) -> int:
    from torch_sfm.analysis import FitSettings, analyze

    settings = FitSettings(
        omega_window=options.omega_window,
        q_window=options.q_window,
        estimator=options.estimator,
        discard=options.discard,
        block_length=options.block_length,
        spectral_function=options.spectral_function,
        style=options.style,
    )
    topics = [topic for path in options.topics for topic in _topics_of(path)]
    result = analyze(options.folders, options.out, settings, not options.no_run_figures, topics)
    print(f"{result.text}\n\nResults: {result.folder}\nReport:  {result.folder / 'report.html'}")
    return 0
