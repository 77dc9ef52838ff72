"""One file that is always whole, in a local folder or at a URL."""

import io
import os
import pathlib
import re
from collections.abc import Callable
from typing import BinaryIO, Protocol, TypeAlias

Folder: TypeAlias = str | os.PathLike[str]


class Slot(Protocol):
    """A place for one file."""

    def read(self) -> BinaryIO | None:
        """The file, opened; None if there is none."""

    def write(self, fill: Callable[[BinaryIO], None]) -> None:
        """Replace the file. If this is cut short, the one before it stays."""


def slot(folder: Folder, name: str) -> Slot:
    """The place for a file of that name, in a folder that is made if need be.

    The name may lead into a subfolder, which is not made.
    """
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path or URL of a folder, not {folder!r}.")
    text = str(folder) if "://" in str(folder) else os.fspath(folder)
    if re.match(r"[a-zA-Z][\w+.:-]+://", text):
        return _Remote(text, name)
    if found := re.match(r"([a-zA-Z][\w+.-]+):/", text):
        raise ValueError(
            f"checkpoint {text!r} looks like a URL that has lost a slash, as it does in a "
            f"pathlib.Path. Pass it as a string that starts with '{found[1]}://'."
        )
    return _Local(text, name)


class _Local:
    def __init__(self, folder: str, name: str) -> None:
        self._path = pathlib.Path(folder).expanduser() / name
        try:
            pathlib.Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise ValueError(f"checkpoint must be a folder, but {folder} names a file.") from None

    def __str__(self) -> str:
        return str(self._path)

    def read(self) -> BinaryIO | None:
        return self._path.open("rb") if self._path.exists() else None

    def write(self, fill: Callable[[BinaryIO], None]) -> None:
        partial = self._path.with_suffix(".partial")
        with open(partial, "wb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, self._path)


class _Remote:
    def __init__(self, url: str, name: str) -> None:
        self._url = f"{url.removesuffix('/')}/{name}"
        try:
            import fsspec

            self._files, self._path = fsspec.core.url_to_fs(self._url)
        except ImportError as error:
            raise ImportError(
                f"A checkpoint at {url} needs fsspec, and its driver for that scheme, such as "
                f"gcsfs or s3fs: {error}"
            ) from error
        except ValueError as error:
            raise ValueError(f"checkpoint {url} is no URL that fsspec knows: {error}") from None
        folder = self._path.removesuffix(f"/{name}")
        if self._files.isfile(folder):
            raise ValueError(f"checkpoint must be a folder, but {url} names a file.")
        self._files.makedirs(folder, exist_ok=True)

    def __str__(self) -> str:
        return self._url

    def read(self) -> BinaryIO | None:
        self._files.invalidate_cache()  # another process may have written it
        found = self._files.exists(self._path)
        return io.BytesIO(self._files.cat_file(self._path)) if found else None

    def write(self, fill: Callable[[BinaryIO], None]) -> None:
        content, partial = io.BytesIO(), f"{self._path}.partial"
        fill(content)
        self._files.pipe_file(partial, content.getvalue())
        self._files.mv(partial, self._path)


def inside(folder: Folder, name: str) -> str:
    """A subfolder. Unlike `pathlib`, this keeps a URL's two slashes."""
    text = str(folder) if "://" in str(folder) else os.fspath(folder)
    return f"{text.removesuffix('/')}/{name}"
