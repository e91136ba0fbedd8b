"""The loop, which knows nothing about any one algorithm."""

from torch_sfm.chain.callback import Callback, Observable, Sampler
from torch_sfm.chain.chain import Chain
from torch_sfm.chain.state import ChainState, Spectrum

__all__ = ["Callback", "Chain", "ChainState", "Observable", "Sampler", "Spectrum"]
