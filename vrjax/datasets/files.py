"""Open a file that may be compressed, going by its first bytes and not by its name."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from typing import Any

Path = str | os.PathLike[str]

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_UNSUPPORTED = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z"}


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Yield a file's bytes, decompressed. A damaged archive raises ValueError when it is read."""
    with open(os.fspath(path), "rb") as file:
        start = file.peek(8)
        for magic, kind in _UNSUPPORTED.items():
            if start.startswith(magic):
                raise ValueError(f"{path}: unpack this {kind} file first; gz, bz2 and xz are read.")
        opener = next((_OPENERS[magic] for magic in _OPENERS if start.startswith(magic)), None)
        if opener is None:
            yield file
            return
        try:
            with opener(file) as unpacked:
                yield unpacked
        except EOFError:
            raise ValueError(f"{path}: the archive is truncated. Copy or fetch it again.") from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{path}: the archive is damaged ({error}).") from None
