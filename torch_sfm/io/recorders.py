"""The callbacks that make a chain a run on disk."""

from pathlib import Path
from typing import Any

from torch_sfm.chain import Callback
from torch_sfm.io.checkpoints import Checkpointer, Resume
from torch_sfm.io.monitor import Monitor
from torch_sfm.io.progress import Progress
from torch_sfm.io.shards import SampleWriter


def recorders(
    folder: str | Path,
    *,
    checkpoint_every: float = 60.0,
    tensorboard: bool = True,
    progress: bool = True,
    effective_samples: float | None = None,
    start_from: str | Path | None = None,
    recipe: dict[str, Any] | None = None,
    chains: int = 1,
) -> list[Callback]:
    """Callbacks that resume from `folder`, and write samples, checkpoints and logs there.

    `effective_samples` is the target for all `chains` together. `recipe` is recorded with the run.
    """
    run = Path(folder).expanduser()
    monitor = Monitor(run, effective_samples and effective_samples / chains)
    callbacks = [
        Resume(run, recipe, chains, Path(start_from).expanduser() if start_from else None),
        SampleWriter(run),
        monitor,
        Checkpointer(run, checkpoint_every),
    ]
    if progress:
        callbacks.append(Progress(monitor))
    if tensorboard:
        from torch_sfm.io.tensorboard import TensorBoard  # a second of imports, which readers can spare

        callbacks.append(TensorBoard(run, monitor))
    return callbacks
