"""The files inside a SigMF archive. Nothing is ever unpacked under its own name."""

import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pilotfix.core.errors import PilotfixError
from pilotfix.radio.recordings.datasets import MappedBytes


class Archive:
    """A tar file, plain or compressed, or a zip file."""

    def __init__(self, path: Path, container: tarfile.TarFile | zipfile.ZipFile) -> None:
        self._path, self._container = path, container
        if isinstance(container, zipfile.ZipFile):
            self._sizes = {member.filename: member.file_size for member in container.infolist()}
        else:
            self._sizes = {member.name: member.size for member in container if member.isfile()}
        # Finder adds a file named ._NAME beside each one.
        self.names = [name for name in self._sizes if not Path(name).name.startswith("._")]

    def place(self, name: str) -> str:
        return f"{self._path}/{name}"

    def open(self, name: str) -> IO[bytes]:
        if name not in self._sizes:
            raise FileNotFoundError(name)
        if isinstance(self._container, zipfile.ZipFile):
            return self._container.open(name)
        file = self._container.extractfile(name)
        assert file is not None
        return file

    def map(self, name: str) -> MappedBytes:
        """In place from a plain tar file, else from an unpacked copy that has no name."""
        with self.open(name) as source, self._path.open("rb") as whole:
            if isinstance(self._container, tarfile.TarFile) and _is_plain_tar(whole):
                member = self._container.getmember(name)
                if not member.issparse():
                    return MappedBytes(whole, member.offset_data, member.size)
            if self._sizes[name] > shutil.disk_usage(tempfile.gettempdir()).free:
                raise PilotfixError(
                    self.place(name),
                    f"its {self._sizes[name] / 1e9:.1f} GB do not fit in {tempfile.gettempdir()}.",
                    "Unpack the archive where there is room, or set TMPDIR.",
                )
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(source, copy)
                copy.flush()
                return MappedBytes(copy)


def _is_plain_tar(file: IO[bytes]) -> bool:
    return file.read(262)[257:] == b"ustar"


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    try:
        with zipfile.ZipFile(path) if path.suffix == ".zip" else tarfile.open(path) as container:
            yield Archive(path, container)
    except (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError):
        raise PilotfixError(
            path,
            "this archive is damaged or cut off.",
            "Copy it again, or unpack what is left and name the .sigmf-meta file.",
        ) from None
