"""How long the blocks of a jackknife should be."""

import math

_BLOCK_TAUS = 10  # blocks this many τ_int long understate an error by under 3%
_FEWEST_BLOCKS = 12  # with fewer, an error is itself uncertain by more than a fifth
_MOST_BLOCKS = 200  # more would only slow the jackknife


def block_length(tau_int: float, samples: int, chains: int = 1) -> float:
    """The samples in a block: as many as the autocorrelation asks, if that leaves enough blocks for an error."""
    wanted = _BLOCK_TAUS * tau_int if math.isfinite(tau_int) else 1
    fewest = math.ceil(_FEWEST_BLOCKS / max(chains, 1)) * max(chains, 1)  # a block never spans two chains
    return max(min(wanted, samples / fewest), samples / _MOST_BLOCKS, 1)
