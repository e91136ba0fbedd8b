"""Find where a model is critical, and its exponents there.

It tunes r on each lattice, and μ too if the recipe has a target.density. It then samples until r_at_target is known to
0.5% at the largest size, or until run.until is met. run.max_time limits the time, and the same command resumes. Under
torchrun, srun or mpirun, each rank runs one chain of every lattice.
"""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

from torch_sfm.cli.on_ranks import run_on_ranks
from torch_sfm.launch.stopping import StopRequests

if TYPE_CHECKING:
    from torch_sfm.launch.ranks import Ranks


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("recipe", help="a YAML file with the model, or the name of a shipped recipe such as own_bands")
    text = "for example target.density=1.7 run.max_time=10m"
    parser.add_argument("overrides", nargs="*", metavar="key=value", help=text)
    text = "the values of L (default: the recipe's, or else 8 12 16)"
    parser.add_argument("--sizes", nargs="+", metavar="L", help=text)
    text = "the values of T; each 1/T is rounded to a whole number of time slices"
    parser.add_argument("--temperatures", nargs="+", metavar="T", help=text)
    text = "the values of 1/T, in place of --temperatures (default: the recipe's, or else 6 12)"
    parser.add_argument("--betas", nargs="+", metavar="BETA", help=text)


def run(options: Namespace) -> int:
    return run_on_ranks(partial(_search, options))


def _numbers(options: Namespace, flag: str, kind: type) -> list | None:
    """Return a flag's numbers, which may be written 8 12, 8,12 or [8, 12]. A key=value among them is an override."""
    from torch_sfm.recipe.values import convert

    if (words := getattr(options, flag)) is None:
        return None
    options.overrides += [word for word in words if "=" in word]
    text = " ".join(word for word in words if "=" not in word)
    return [convert(part, kind, f"--{flag}") for part in text.strip("[]").replace(",", " ").split()]


def _search(options: Namespace, ranks: "Ranks", stops: StopRequests) -> None:
    from torch_sfm.analysis.report.critical_line import answer_text
    from torch_sfm.campaign.plan import make_plan
    from torch_sfm.campaign.search import search
    from torch_sfm.recipe.load import load_tree

    lists = _numbers(options, "sizes", int), _numbers(options, "temperatures", float), _numbers(options, "betas", float)
    plan = make_plan(*load_tree(options.recipe, options.overrides), *lists)
    if max_time := plan.points[0].base.run.max_time:
        stops.limit_time(max_time)
    analysis = search(plan, ranks, stops)
    if analysis and analysis.campaign:
        warnings = "\n".join(f"warning: {warning}" for warning in analysis.campaign.section.warnings)
        files = f"Results: {analysis.folder}\nReport:  {analysis.folder / 'report.html'}"
        print("\n\n".join(filter(None, [warnings, answer_text(analysis.campaign.critical_lines), files])))
