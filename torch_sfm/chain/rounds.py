"""The rounds of the warm-up, after each of which the model's tuner and the bias act.

They are short during the search, while the model may be far from its target, and then longer.
"""

import functools

_SEARCH_SHARE = 0.3  # of the warm-up
_SEARCH_ROUNDS = 10
_LATER_ROUNDS = 10
_SHORTEST_ROUND = 4  # trajectories; the field needs a few to follow a change of the model


def search_end(warmup: int) -> int:
    """Return the step at which the search ends. What is measured until then only serves to get near the target."""
    return round(_SEARCH_SHARE * warmup)


def _even_ends(start: int, end: int, most: int) -> list[int]:
    count = max(min(most, (end - start) // _SHORTEST_ROUND), 1)
    return [start + (end - start) * (index + 1) // count for index in range(count)]


@functools.cache
def round_ends(warmup: int) -> list[int]:
    """Return the steps at which the rounds of a warm-up of `warmup` trajectories end. The last is its last step."""
    middle = search_end(warmup)
    return sorted({*_even_ends(0, middle, _SEARCH_ROUNDS), *_even_ends(middle, warmup, _LATER_ROUNDS)} - {0})
