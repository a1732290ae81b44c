"""Runs kernels of the sanitised build for the tests. It is a process of its own, as the sanitizer must load first."""

import pickle
import sys

import _native
import numpy as np

while sys.stdin.buffer.peek(1):
    name, arguments = pickle.load(sys.stdin.buffer)
    # Each copy has an allocation of its own, whose ends the address sanitizer guards.
    arguments = [value.copy() if isinstance(value, np.ndarray) else value for value in arguments]
    buffers = [value.__dlpack__() if isinstance(value, np.ndarray) else value for value in arguments]
    getattr(_native, name)((1, 0), *buffers)
    pickle.dump(arguments, sys.stdout.buffer)
    sys.stdout.buffer.flush()
