"""A user's program, which stores its run in runs/python. Its argument is the number of samples."""

import sys

from sextic import Sextic

from torch_sfm import HMC, Chain, default_tuners, recorders
from torch_sfm.observables import Identity, OrderParameter

writers = recorders("runs/python", tensorboard=False, progress=False)
callbacks = [HMC(), *default_tuners(), OrderParameter(), Identity(), *writers]
Chain(Sextic(w=0.5, L=4, beta=0.4), callbacks, warmup=20, samples=int(sys.argv[1])).run()
