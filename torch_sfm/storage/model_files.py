"""What a run's folder keeps of its model beside run.json: the maps, and the source of a user's class."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.model.subclass import source_of
from torch_sfm.storage.files import write_atomically

MODEL_SOURCE = "model_source.txt"  # not .py, since it is a record and is never imported


def store_maps(run: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Write the model's maps as files, and return its settings with the files' names in their place.

    A large map would not fit into a recipe.
    """
    settings = dict(settings)
    for key in MAP_KEYS:
        if settings.get(key) is not None:
            buffer = io.BytesIO()
            np.save(buffer, np.array(settings[key]))
            write_atomically(run / f"{key}.npy", buffer.getbuffer())
            settings[key] = f"{key}.npy"
    return settings


def store_source(run: Path, model: SpinFermionModel) -> None:
    """Keep the source of a user's model class as it was when the run began."""
    if not (run / MODEL_SOURCE).exists() and (source := source_of(model)):
        write_atomically(run / MODEL_SOURCE, source.encode())
