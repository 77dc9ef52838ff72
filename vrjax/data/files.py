"""Write a file so that a failure leaves the old one as it was, and read one that may be damaged."""

import contextlib
import os
import pathlib
import secrets
from collections.abc import Callable, Iterator, Mapping
from typing import BinaryIO

import numpy as np


@contextlib.contextmanager
def replacing(path: pathlib.Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only once it is whole and on the disk."""
    target = pathlib.Path(os.path.realpath(path))
    draft = target.with_name(f".vrjax-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def arrays_in(
    file: BinaryIO, refusal: Callable[[Exception], Exception]
) -> Iterator[Mapping[str, np.ndarray]]:
    """Yield the arrays of a NumPy archive, and close it. Errors in the block go to `refusal`."""
    try:
        with file, np.lib.npyio.NpzFile(file) as archive:
            yield archive
    except MemoryError:  # no fault of the file's
        raise
    except Exception as error:  # a flipped bit can make zipfile or NumPy raise nearly anything
        raise refusal(error) from None
