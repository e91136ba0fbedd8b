"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_sfm.model import SpinFermionModel


def add_model_arguments(parser: ArgumentParser) -> None:
    text = "the model, as for the sample command: for example model.g=1.5 model.beta=10"
    parser.add_argument("overrides", nargs="*", metavar="[RECIPE] key=value", help=text)


def chosen_models(options: Namespace) -> "list[SpinFermionModel]":
    """One, or those of a scan's points."""
    import torch

    from torch_sfm.recipe.load import load_job
    from torch_sfm.recipe.scan import Scan

    words = list(options.overrides)
    job = load_job(words.pop(0) if words and "=" not in words[0] else "critical_v5", words)
    return [recipe.model(torch.device("cpu")) for recipe in (job.points if isinstance(job, Scan) else [job])]
