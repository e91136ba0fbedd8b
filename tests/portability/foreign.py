"""Sends every call of the compiled kernel to server.c, so that the usual tests run on a foreign build of it.

The server is another process, where this one's addresses mean nothing. So a request holds a copy of each block of
memory that the call may touch, and gives every pointer as the number of a block and an offset within it.
"""

import ctypes
import struct

import numpy as np
from torch import Tensor

from torch_sfm.kernel.binding import SIGNATURES
from torch_sfm.kernel.compiled import CompiledKernel

# server.c has the same numbers.
NAME_BYTES = 64
MOST_INTEGERS = 12
MOST_DOUBLES = 2
NO_BLOCK = -1

WORD_BYTES = 8  # Pointers and C longs have this size on every platform that is tested.


def words(*numbers):
    return struct.pack(f"{len(numbers)}q", *numbers)


def padded(values, length):
    assert len(values) <= length, "server.c has no room for so many arguments"
    return values + [0] * (length - len(values))


class Request:
    """One call, and the memory that it may touch."""

    def __init__(self, symbol, result_type, arrays):
        self.symbol = symbol
        self.result_type = result_type
        self.arrays = arrays  # This maps the address of each array that a structure may point into to its size.
        self.blocks = {}  # This maps each block's address to its size.
        self.with_pointers = []  # These are the addresses of the blocks that hold pointers.
        self.integers = []  # Pointers are among these arguments.
        self.doubles = []

    def add_structure(self, address, size):
        self.blocks[address] = size
        self.with_pointers.append(address)
        for value in (ctypes.c_long * (size // WORD_BYTES)).from_address(address):
            self.blocks |= {start: length for start, length in self.arrays.items() if start <= value < start + length}

    def add_argument(self, argument, argument_type):
        if argument_type is ctypes.c_double:
            self.doubles.append(argument)
        elif argument_type in (ctypes.c_long, ctypes.c_bool, ctypes.c_uint64):
            self.integers.append(int(argument))
        else:
            self.integers.append(self._add_target(argument))

    def _add_target(self, target):
        """Add the memory that a pointer argument stands for, and return its address."""
        if target is None:
            return 0
        if isinstance(target, Tensor):
            storage = target.untyped_storage()
            self.blocks[storage.data_ptr()] = storage.nbytes()
            return target.data_ptr()
        if isinstance(target, np.ndarray):
            self.blocks[target.ctypes.data] = target.nbytes
            return target.ctypes.data
        address = ctypes.addressof(target)
        field_types = [field_type for _, field_type in getattr(target, "_fields_", ())]
        if ctypes.c_void_p in field_types:
            self.add_structure(address, ctypes.sizeof(target))
        else:
            self.blocks[address] = ctypes.sizeof(target)
        return address

    def _locate(self, value):
        """Return the block that a value points into and its offset there, or NO_BLOCK and the value itself."""
        for block, (address, size) in enumerate(self.blocks.items()):
            if address <= value < address + size:
                return block, value - address
        return NO_BLOCK, value

    def _pointers(self):
        """Yield, for each pointer within a structure, where it lies and where it points."""
        for address in self.with_pointers:
            for place in range(address, address + self.blocks[address], WORD_BYTES):
                block, offset = self._locate(ctypes.c_long.from_address(place).value)
                if block != NO_BLOCK:
                    yield words(*self._locate(place), block, offset)

    def encode(self):
        parts = [struct.pack(f"{NAME_BYTES}s", self.symbol.encode()), words(len(self.blocks))]
        for address, size in self.blocks.items():
            parts += [words(size), ctypes.string_at(address, size)]
        pointers = list(self._pointers())
        parts += [words(len(pointers)), *pointers]
        parts += [words(*self._locate(value)) for value in padded(self.integers, MOST_INTEGERS)]
        parts.append(struct.pack(f"{MOST_DOUBLES}d", *padded(self.doubles, MOST_DOUBLES)))
        parts.append(words(self.result_type is ctypes.c_double))
        return b"".join(parts)

    def read_blocks_back(self, stream):
        for address, size in self.blocks.items():
            content = stream.read(size)
            if address not in self.with_pointers:  # The server's pointers must not replace ours.
                ctypes.memmove(address, content, size)


def send_calls_to(server, monkeypatch):
    """Make every CompiledKernel call a server in place of its own library.

    Args:
        server: A running server.c, with pipes. Its library must have the variant that the kernels are made with.
        monkeypatch: pytest's fixture, which undoes the change after the test.
    """
    # A C structure has only the addresses of arrays, and a request needs their sizes too. So each array is noted when
    # its address is taken. It is also kept alive, so that no other array gets that address.
    arrays = {}
    kept_alive = []
    address_of = Tensor.data_ptr
    describe_polynomials = CompiledKernel._describe_polynomials

    def note(owner, address, size):
        kept_alive.append(owner)
        arrays[address] = size

    def noted_address(tensor):
        storage = tensor.untyped_storage()
        note(storage, storage.data_ptr(), storage.nbytes())
        return address_of(tensor)

    def noted_polynomials(kernel, polynomials):
        described, weights, n_spinors = describe_polynomials(kernel, polynomials)
        note(weights, weights.ctypes.data, weights.nbytes)
        return described, weights, n_spinors

    def call(kernel, function, *arguments):
        lattice = kernel._lattice
        lattice.threads = kernel._max_threads
        signature = SIGNATURES[function]
        request = Request(f"sfm_{kernel.name}_{function}", signature.result, arrays)
        for plan in (lattice.time, lattice.space):
            first_stage = plan.stages[0]
            request.add_structure(ctypes.addressof(first_stage), plan.n_stages * ctypes.sizeof(first_stage))
        for argument, argument_type in zip((lattice, *arguments), signature.arguments.values(), strict=True):
            request.add_argument(argument, argument_type)

        server.stdin.write(request.encode())
        server.stdin.flush()
        answer = server.stdout.read(WORD_BYTES)
        assert answer, f"the foreign kernel died in {function}"
        request.read_blocks_back(server.stdout)
        return None if signature.result is None else signature.result.from_buffer_copy(answer).value

    monkeypatch.setattr(Tensor, "data_ptr", noted_address)
    monkeypatch.setattr(CompiledKernel, "_describe_polynomials", noted_polynomials)
    monkeypatch.setattr(CompiledKernel, "_call", call)
