"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_sfm.recipe import Recipe


def add_model_arguments(parser: ArgumentParser) -> None:
    text = "the model, as for the sample command: for example model.g=1.5 model.beta=10"
    parser.add_argument("overrides", nargs="*", metavar="[RECIPE] key=value", help=text)


def chosen_recipes(options: Namespace) -> "list[Recipe]":
    """Return the recipe that the command line describes, or those of all points if it describes a scan."""
    from torch_sfm.recipe.load import load_job
    from torch_sfm.recipe.scan import Scan

    overrides = list(options.overrides)
    name = "critical_v5"
    if overrides and "=" not in overrides[0]:  # the first word is a recipe
        name = overrides.pop(0)
    job = load_job(name, overrides)
    return job.points if isinstance(job, Scan) else [job]
