"""Where samples come from: a chain's model, what it measures, and its random stream."""

from typing import Any

from torch_sfm.arguments import arguments_of, digest
from torch_sfm.chain import Chain, Observable, Sampler
from torch_sfm.errors import require
from torch_sfm.io.folder import flatten
from torch_sfm.io.user_code import code_digest
from torch_sfm.model.naming import model_digest
from torch_sfm.tuners import Tuner

Parts = dict[str, dict[str, Any]]


def describe_parts(chain: Chain) -> Parts:
    """The class, the arguments and the user's code of everything that shapes the samples, by name."""
    parts: Parts = {"model": {"code": code_digest(chain.model) if chain.model.is_customised else None}}
    for callback in chain.callbacks:
        if isinstance(callback, Sampler | Tuner | Observable):
            parts[callback.name] = {
                "class": type(callback).__qualname__,
                "arguments": arguments_of(callback),
                "code": code_digest(callback),
                "measures": isinstance(callback, Observable),
            }
    return parts


def check_same_parts(place: object, stored: Parts, parts: Parts, has_samples: bool, accept_code: bool) -> None:
    """Refuse a resume that would mix two different things. `stored` is empty for a run of the first release."""
    changes, edited = [], []
    for name in stored:
        if name not in parts:
            changes.append(f"{name} is missing")
            continue
        old, new = (flatten(side[name].get("arguments", {})) for side in (stored, parts))
        old["class"], new["class"] = stored[name].get("class"), parts[name].get("class")
        # An argument that the stored run lacks was added by a later release, unless it belongs to another class.
        keys = [key for key in old | new if key in old or key.endswith("class")]
        changes += [
            f"{name}: {key} was {old.get(key)}, is {new.get(key)}" for key in keys if old.get(key) != new.get(key)
        ]
        if stored[name]["code"] != parts[name]["code"] and (has_samples or not stored[name].get("measures")):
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
    """One for each observable. How often it measures has no bearing on its mean."""
    return {
        name: digest([part["class"], {key: value for key, value in part["arguments"].items() if key != "every"}])
        for name, part in parts.items()
        if part.get("measures")
    }


def chain_identity(chain: Chain, recipe: dict[str, Any], parts: Parts) -> dict[str, Any]:
    """What each bin of the chain's samples is marked with."""
    return {"model": model_digest(recipe["model"]), "measures": measurement_digests(parts), "stream": chain.stream}
