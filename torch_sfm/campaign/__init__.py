"""The search for a model's critical point: which lattices to run, what to do next, and the report at the end."""

from torch_sfm.campaign.search import critical

__all__ = ["critical"]
