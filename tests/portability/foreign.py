"""Sends every call of the compiled kernel to server.c, so that the usual tests run on a foreign build of it."""

import ctypes
import struct

import numpy as np
from torch import Tensor

from torch_sfm.kernel.compiled import CompiledKernel

MOST_INTEGERS, MOST_DOUBLES = 12, 2


class Request:
    """The memory that one call may touch, as blocks that are known by their addresses."""

    def __init__(self):
        self.blocks, self.structures = {}, []

    def add_tensor(self, tensor):
        self.blocks[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.data_ptr()

    def add(self, address, size, holds_pointers=False):
        self.blocks[address] = size
        if holds_pointers:
            self.structures.append(address)
        return address

    def add_argument(self, argument):
        if isinstance(argument, Tensor):
            return self.add_tensor(argument)
        if isinstance(argument, ctypes.c_long):
            return argument.value
        if isinstance(array := getattr(argument, "_arr", None), np.ndarray):
            return self.add(array.ctypes.data, array.nbytes)
        if argument is None:
            return 0
        target = argument._obj  # of ctypes.byref
        return self.add(ctypes.addressof(target), ctypes.sizeof(target), isinstance(target, ctypes.Structure))

    def locate(self, value):
        inside = ((i, value - at) for i, (at, size) in enumerate(self.blocks.items()) if at <= value < at + size)
        return next(inside, (-1, value))

    def encode(self, name, integers, doubles):
        pointers = []
        for at in self.structures:
            for place in range(at, at + self.blocks[at], 8):
                if (target := self.locate(ctypes.c_long.from_address(place).value))[0] >= 0:
                    pointers += [*self.locate(place), *target]
        numbers = [len(pointers) // 4, *pointers]
        numbers += [part for value in [*integers, *[0] * MOST_INTEGERS][:MOST_INTEGERS] for part in self.locate(value)]
        parts = [struct.pack("64sq", name.encode(), len(self.blocks))]
        parts += [struct.pack("q", size) + ctypes.string_at(at, size) for at, size in self.blocks.items()]
        parts.append(struct.pack(f"{len(numbers)}q{MOST_DOUBLES}d", *numbers, *[*doubles, 0, 0][:MOST_DOUBLES]))
        return b"".join(parts)


def send_calls_to(server, monkeypatch):
    """`server` is a running server.c. It must have the variant that the kernels are made with."""
    tables, make_sandwich = [], CompiledKernel._c_sandwich

    def sandwich(kernel, operator, *more):
        tables[:] = [table for table in operator if table is not None]
        return make_sandwich(kernel, operator, *more)

    def call(kernel, function, *arguments):
        request, lattice = Request(), kernel._lattice
        lattice.threads = kernel._max_threads
        for tensor in (*kernel._memory, *tables):
            request.add_tensor(tensor)
        for plan in (lattice.time, lattice.space):
            request.add(ctypes.addressof(plan.stages[0]), plan.n_stages * ctypes.sizeof(plan.stages[0]), True)
        doubles = [argument.value for argument in arguments if isinstance(argument, ctypes.c_double)]
        others = [argument for argument in arguments if not isinstance(argument, ctypes.c_double)]
        integers = list(map(request.add_argument, [ctypes.byref(lattice), *others]))
        server.stdin.write(request.encode(f"sfm_{kernel.name}_{function}", integers, doubles))
        server.stdin.flush()
        answer = server.stdout.read(8)
        assert answer, f"the foreign kernel died in {function}"
        for at, size in request.blocks.items():
            content = server.stdout.read(size)
            if at not in request.structures:
                ctypes.memmove(at, content, size)
        return ctypes.c_int(struct.unpack("q", answer)[0]).value

    monkeypatch.setattr(CompiledKernel, "_c_sandwich", sandwich)
    monkeypatch.setattr(CompiledKernel, "_call", call)
