"""Where samples come from: a chain's model, what it measures, and its random stream."""

from typing import Any

from torch_sfm.arguments import arguments_of, digest
from torch_sfm.chain import Chain, Observable, Sampler
from torch_sfm.errors import require
from torch_sfm.model.naming import model_digest
from torch_sfm.storage.folder import flatten
from torch_sfm.storage.user_code import code_digest
from torch_sfm.tuners import Tuner

# A chain's parts are its model, sampler, tuners and observables. This holds a description of each, by its name.
Parts = dict[str, dict[str, Any]]


def describe_parts(chain: Chain) -> Parts:
    """Return the class, the arguments and a digest of the user's code, for everything that shapes the samples."""
    parts: Parts = {"model": {"code": code_digest(chain.model) if chain.model.is_customised else None}}
    if chain.model.is_customised:  # the analysis never executes that class, and must be told these
        parts["model"]["symmetries"] = [bool(chain.model.mirror_axes), bool(chain.model.is_reversible)]
        parts["model"]["own_bands"] = chain.model.overrides("band_energies", "kinetic_eigenvalues")
    for callback in chain.callbacks:
        if isinstance(callback, Sampler | Tuner | Observable):
            parts[callback.name] = {
                "class": type(callback).__qualname__,
                "arguments": arguments_of(callback),
                "code": code_digest(callback),
                "measures": isinstance(callback, Observable),
            }
    return parts


def _changed_arguments(stored_part: dict[str, Any], part: dict[str, Any]) -> list[str]:
    """Describe each difference between the classes and the arguments of two versions of a part."""
    old = flatten(stored_part.get("arguments", {})) | {"class": stored_part.get("class")}
    new = flatten(part.get("arguments", {})) | {"class": part.get("class")}
    # An argument that the stored run lacks was added by a later release, unless it belongs to another class.
    keys = [key for key in old | new if key in old or key.endswith("class")]
    return [f"{key} was {old.get(key)}, is {new.get(key)}" for key in keys if old.get(key) != new.get(key)]


def check_same_parts(place: object, stored: Parts, parts: Parts, has_samples: bool, accept_code: bool) -> None:
    """Refuse a resume that would mix the samples of two different things.

    Args:
        place: The run's folder, as messages name it.
        stored: The parts with which the run began. It is empty for a run of the first release.
        parts: The parts of the chain that is to resume it.
        has_samples: Whether the run has samples. Until then, an observable's code may still be edited.
        accept_code: Whether to let edits of the user's code pass.
    """
    changes = []
    edited = []
    for name in stored:
        if name not in parts:
            changes.append(f"{name} is missing")
            continue
        changes += [f"{name}: {change}" for change in _changed_arguments(stored[name], parts[name])]
        has_acted = has_samples or not stored[name].get("measures")
        if has_acted and stored[name]["code"] != parts[name]["code"]:
            edited.append(name)
    changes += [f"{name} is new" for name in parts if stored and name not in stored]
    require(
        not changes,
        f"{place} holds a run with other callbacks ({'; '.join(changes)}): restore them, or choose another folder",
    )
    require(
        accept_code or not edited,
        f"the code of {', '.join(edited)} has changed since the run in {place} began, so its averages could mix two "
        "different things. Choose another run.dir. If the edit only mends a fault and changes no result, accept it "
        "with run.accept_changed_code=true, or from Python with recorders(…, accept_changed_code=True)",
    )


def measurement_digests(parts: Parts) -> dict[str, str]:
    """Return a digest of each observable's class and arguments. `every` is left out, since no mean depends on it."""
    digests = {}
    for name, part in parts.items():
        if part.get("measures"):
            arguments = {key: value for key, value in part["arguments"].items() if key != "every"}
            if part["class"] == "Identity" and arguments.get("noise_vectors") == 1:
                del arguments["noise_vectors"]  # stored runs may be older than this argument, and keep their digest
            digests[name] = digest([part["class"], arguments])
    return digests


def chain_identity(chain: Chain, recipe: dict[str, Any], parts: Parts) -> dict[str, Any]:
    """Return the digests that mark each bin of a chain, by which a reader notices bins from another run."""
    return {"model": model_digest(recipe["model"]), "measures": measurement_digests(parts), "stream": chain.stream}
