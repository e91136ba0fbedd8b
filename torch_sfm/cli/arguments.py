"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_sfm.model import SpinFermionModel


def add_model_arguments(parser: ArgumentParser) -> None:
    text = "the model, as for the sample command: for example model.g=1.5 model.beta=10"
    parser.add_argument("overrides", nargs="*", metavar="[RECIPE] key=value", help=text)


def chosen_models(options: Namespace) -> "list[SpinFermionModel]":
    """Return the model that the command line describes, or the models of all points if it describes a scan."""
    import torch

    from torch_sfm.recipe.load import load_job
    from torch_sfm.recipe.scan import Scan

    overrides = list(options.overrides)
    name = "critical_v5"
    if overrides and "=" not in overrides[0]:  # the first word is a recipe
        name = overrides.pop(0)
    job = load_job(name, overrides)
    recipes = job.points if isinstance(job, Scan) else [job]
    return [recipe.model(torch.device("cpu")) for recipe in recipes]
