"""Objects in which nothing can go stale, since a change makes them anew. Models and their terms are such objects."""

import copy
import inspect
from abc import ABCMeta
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, Self, TypeVar

from torch import Tensor, nn

from torch_sfm.arguments import RemembersArguments, arguments_of, plain
from torch_sfm.errors import require

Value = TypeVar("Value")
_BOOKKEEPING = ("_given", "_plain_arguments", "_changes", "_as_built", "_cache")


def _contents(value: Any) -> Any:
    """Return an attribute as plain data, which stays the same if only its device or its precision changes."""
    if isinstance(value, nn.Module):
        return [_contents(tensor) for tensor in value.state_dict().values()]
    return plain(value.float() if isinstance(value, Tensor) and value.is_floating_point() else value)


def cached_if_frozen(method: Callable[..., Value]) -> Callable[..., Value]:
    """Make a method remember its results, but only on a frozen object, where they cannot go stale."""

    @wraps(method)
    def remembering(self: "Replaceable", *arguments: Any) -> Value:
        cache = {} if self._cache is None else self._cache
        key = (method.__name__, *arguments)
        if key not in cache:
            cache[key] = method(self, *arguments)
        return cache[key]

    return remembering


class _FinishesObjects(ABCMeta):
    """The type of `Replaceable`. Only a class's type can act after the constructor of a user's subclass has ended."""

    def __call__(cls, *positional: Any, **named: Any) -> Any:
        made = super().__call__(*positional, **named)
        made._finish()
        return made


class Replaceable(RemembersArguments, metaclass=_FinishesObjects):
    """A base class of objects that are changed by running their constructor again.

    So whatever a constructor works out from its arguments is always up to date, even in a user's subclass.
    """

    _as_built: dict[str, Any] | None = None  # the contents of the own attributes, once the constructor has ended
    _cache: dict[Any, Any] | None = None  # only a frozen object has one
    _changes: dict[str, Any] = {}  # noqa: RUF012  # all that `replace` has changed; it is never edited in place

    def _arguments(self) -> dict[str, Any]:
        """Return the present value of everything that `replace` can change, by name."""
        return self._given

    def _own_attributes(self) -> dict[str, Any]:
        """Return the attributes that a user's class or a user's assignment has put on this object."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in (*_BOOKKEEPING, *(self._cache or ()))
            and not isinstance(getattr(type(self), name, None), cached_property)
        }

    def _finish(self) -> None:
        self.__dict__["_as_built"] = {name: _contents(value) for name, value in self._own_attributes().items()}

    def _assigned(self) -> dict[str, Any]:
        """Return the contents of the public attributes that have changed since the constructor ended."""
        now = {name: _contents(value) for name, value in self._own_attributes().items() if not name.startswith("_")}
        return {name: contents for name, contents in now.items() if contents != (self._as_built or {}).get(name)}

    @property
    def description(self) -> dict[str, Any]:
        """What a run stores of this object, as plain data: its class's name, its arguments, and any later edits."""
        # A method that was replaced is code, which a run records in another way.
        assigned = {name: new for name, new in self._assigned().items() if not callable(getattr(type(self), name, 0))}
        return {"name": type(self).__qualname__, **arguments_of(self)} | ({"assigned": assigned} if assigned else {})

    def _construct(self, changes: dict[str, Any]) -> Self:
        """Run the constructor again, with its former arguments but for the `changes`."""
        named = copy.deepcopy({name: changes.get(name, value) for name, value in self._given.items()})
        positional = []
        for name, parameter in list(inspect.signature(type(self).__init__).parameters.items())[1:]:
            if parameter.kind is parameter.VAR_POSITIONAL:
                positional += named.pop(name, ())
            elif parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
                positional.append(named.pop(name))
        made = type(self).__new__(type(self), *positional, **named)
        made.__dict__["_changes"] = copy.deepcopy(self._changes | changes)
        made.__init__(*positional, **named)  # type: ignore[misc]
        made._finish()
        return made

    def replace(self, **changes: Any) -> Self:
        """Return another object of the same class, which differs only in some arguments. It is not frozen.

        Args:
            **changes: New values for any of the constructor's arguments, as in `model.replace(r=1.3)`.
        """
        known = self._arguments()
        for name in changes:
            require(name in known, f"{type(self).__name__} has no parameter {name}: choose from {', '.join(known)}")
        made = self._construct(changes)
        if attributes := self._own_attributes():
            # What the constructor cannot make again is copied: later edits, and whatever it drew at random.
            first, second = self._as_built or {}, self._construct({})._as_built or {}
            drawn = [name for name in first if first[name] != second.get(name)]
            for name in {*drawn, *self._assigned()} & attributes.keys() - changes.keys():
                made._set(name, copy.deepcopy(attributes[name], {id(self): made}))
        return made

    @cached_if_frozen
    def _raised(self, parameter: str, amount: float) -> Self:
        """Return a frozen copy in which one parameter is larger by this amount."""
        return self.replace(**{parameter: self._arguments()[parameter] + amount}).frozen()

    def frozen(self) -> Self:
        """Return a copy that refuses every assignment. An object that is frozen already returns itself."""
        if self._cache is not None:
            return self
        made = copy.deepcopy(self)
        made._freeze()
        return made

    def _freeze(self) -> None:
        self.__dict__["_cache"] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cache, so that a copy of a frozen object is an ordinary one."""
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    def _set(self, name: str, value: Any) -> None:
        """Set an attribute in the ordinary way."""
        super().__setattr__(name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        is_parameter = self._as_built is not None and name in self._arguments()
        if self._cache is not None:
            # A user's method may still fill a cache of its own, which is a private or an empty attribute.
            require(
                not is_parameter and (name.startswith("_") or getattr(self, name, None) is None),
                f"{name} cannot be set, since this {type(self).__name__} is frozen, as a chain's model is. Make "
                "another with replace(…), to which chain.move_to(…) can move a chain in its warm-up",
            )
            self._cache[name] = None  # which marks it as no part of the description
        if is_parameter:
            object.__setattr__(self, "__dict__", self.replace(**{name: value}).__dict__)
        # A constructor may keep something else than its argument under that name, and the assignment must still hold.
        if not is_parameter or _contents(self._own_attributes().get(name, value)) != _contents(value):
            self._set(name, value)
