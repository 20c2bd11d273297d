"""LZF decompression, for PCD's binary_compressed data."""

from typing import Any

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit


@jit
def _byte(data: Array, index: int) -> Any:
    return np.int64(data[index])  # numba would promote sums of signed and unsigned to float


@jit
def decompress(compressed: Array, out: Array) -> int:
    """Returns the number of bytes written to `out`, or -1 if the stream is corrupt."""
    read = written = 0
    while read + 1 < len(compressed):
        control = _byte(compressed, read)
        length, read = control >> 5, read + 1
        if length == 0:  # a literal run
            start, length = read, control + 1
            read += length
        else:  # a back reference
            if length == 7 and read + 1 < len(compressed):
                length, read = length + _byte(compressed, read), read + 1
            start = written - ((control & 31) << 8) - _byte(compressed, read) - 1
            length, read = length + 2, read + 1
        if start < 0 or read > len(compressed) or written + length > len(out):
            return -1
        for i in range(length):
            out[written + i] = compressed[start + i] if control < 32 else out[start + i]
        written += length
    return written
