"""From a YAML file and key=value overrides to a Chain. docs/recipes.md lists the keys."""

from torch_sfm.recipe.load import load_recipe
from torch_sfm.recipe.schema import Recipe

__all__ = ["Recipe", "load_recipe"]
