"""The callbacks that make a chain a run on disk, and the reader of one. docs/files.md gives the formats."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_sfm.chain import Callback
from torch_sfm.goals.until import Until
from torch_sfm.monitor.progress import watchers
from torch_sfm.monitor.status_file import StatusWriter
from torch_sfm.storage import Run
from torch_sfm.storage.binning import SampleWriter
from torch_sfm.storage.checkpoints import Checkpointer, Resume
from torch_sfm.storage.fields import FieldWriter
from torch_sfm.storage.packs import pack

__all__ = ["Run", "pack", "recorders"]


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
    accept_changed_code: bool = False,
    fields_every: int | None = None,
    until: Mapping[str, float | str] | None = None,
) -> list[Callback]:
    """Return the callbacks that resume a chain from `folder`, and write samples, checkpoints and logs there.

    Args:
        folder: The run's folder.
        checkpoint_every: The seconds between two checkpoints.
        tensorboard: Whether to write TensorBoard's logs.
        progress: Whether to show progress bars.
        effective_samples: Stop early, once all `chains` together are worth this many independent samples.
        start_from: Another run, whose field and tuning a new chain begins with.
        recipe: The resolved settings, to be recorded with the run.
        chains: How many chains the run has.
        accept_changed_code: Whether to resume although the user's own classes have been edited.
        fields_every: Store the field of every so many samples, for `measure`.
        until: Stop early, once these numbers have errors as small as this, as in {"chi": "2%", "delta": 0.01}.

    Examples:
        >>> import tempfile
        >>> from torch_sfm import HMC, Chain, Run, SpinFermionModel, recorders
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     writers = recorders(folder, tensorboard=False, progress=False)
        ...     chain = Chain(SpinFermionModel(L=4, beta=0.4), [HMC(), *writers], warmup=0, samples=6).run()
        ...     print(Run(folder).samples)
        6
    """
    run = Path(folder).expanduser()
    monitor, target, *bars = watchers(progress, effective_samples / chains if effective_samples else None)
    resume = Resume(run, recipe, chains, Path(start_from).expanduser() if start_from else None, accept_changed_code)
    writer = SampleWriter(run, resume)
    goals = Until(until, writer.run_so_far, target)
    callbacks = [resume, writer, FieldWriter(run, fields_every), monitor, target, goals, *bars]
    callbacks += [StatusWriter(run, monitor, target), Checkpointer(run, checkpoint_every)]
    if tensorboard:
        from torch_sfm.monitor.tensorboard import TensorBoard  # a second of imports, which readers can spare

        callbacks.append(TensorBoard(run, monitor))
    return callbacks
