"""A user's program, whose run version 0.2.0 stored in runs/python without the map that the class sets."""

from striped import Striped

from torch_sfm import HMC, Chain, recorders
from torch_sfm.observables import OrderParameter


def run(samples):
    writers = recorders("runs/python", tensorboard=False, progress=False)
    Chain(Striped(L=4, beta=0.4), [HMC(), OrderParameter(), *writers], warmup=4, samples=samples).run()
