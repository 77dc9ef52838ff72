"""The IDX format, in which MNIST and Fashion-MNIST come."""

import math

import numpy as np

from vrjax.datasets.files import Path, open_bytes

MAX_BYTES = 2**38
"""256 GiB. The 8.1 million images of MNIST8M take 6 GiB."""

_DTYPES = {0x08: ">u1", 0x09: ">i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_BLOCK_BYTES = 2**24


def load_idx(path: Path) -> np.ndarray:
    """Read one array from an MNIST-format file, plain or compressed with gzip, bzip2 or xz.

    Returns:
        An array of the shape and type that the file states: for MNIST, `(n, 28, 28)` images or
        `(n,)` labels, as `uint8`.

    Raises:
        ValueError: If the file is in another format, or holds more or less than it states.
    """
    with open_bytes(path) as file:
        magic = file.read(4)
        if len(magic) < 4 or magic[:2] != b"\0\0" or magic[2] not in _DTYPES or magic[3] > 32:
            raise ValueError(f"{path}: not an IDX (MNIST-format) file; it starts with {magic!r}.")
        dtype, sizes = np.dtype(_DTYPES[magic[2]]), file.read(4 * magic[3])
        if len(sizes) < 4 * magic[3]:
            raise ValueError(f"{path}: the file is truncated inside its header.")
        shape = tuple(np.frombuffer(sizes, ">u4").tolist())
        expected = math.prod(shape) * dtype.itemsize
        if expected > MAX_BYTES:
            raise ValueError(f"{path}: shape {shape} is past the limit of {MAX_BYTES >> 30} GiB.")
        # Memory follows the bytes that are really there, whatever the header states.
        body = bytearray()
        while len(body) <= expected and (block := file.read(_BLOCK_BYTES)):
            body += block
    if len(body) != expected:
        found = f"is truncated after {len(body):,}" if len(body) < expected else "holds more"
        raise ValueError(f"{path}: shape {shape} takes {expected:,} bytes, but the file {found}.")
    return np.frombuffer(body, dtype).astype(dtype.newbyteorder("="), copy=False).reshape(shape)
