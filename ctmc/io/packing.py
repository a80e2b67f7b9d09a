"""Compressed files: gzip, xz and bzip2, and the tar archive that Storm puts inside them."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ctmc.errors import InputError

ENDING = r"\.(?:gz|xz|bz2)"
# gzip and bzip2 report damage as OSError.
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, tarfile.TarError)

_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
}
_TAR_MARK = slice(257, 262)  # where the first header of a tar archive reads "ustar"


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """A file's bytes as a stream, decompressed if its first bytes show that it is compressed."""
    with ExitStack() as stack:
        raw = stack.enter_context(open(path, "rb"))
        start = raw.peek(10)
        opener = next((use for mark, use in _OPENERS.items() if re.match(mark, start)), None)
        yield stack.enter_context(opener(raw)) if opener else raw


@contextmanager
def only_file(path: Path) -> Iterator[Any]:
    """As `unpacked`, but of a tar archive it gives the one file inside."""
    with unpacked(path) as stream:
        try:
            is_tar = stream.read(_TAR_MARK.stop)[_TAR_MARK] == b"ustar"
            stream.seek(0)
            inside = _only_member(path, stream) if is_tar else stream
        except DAMAGE:
            raise InputError(f"{path}, line 1: the archive is cut off or damaged.") from None
        yield inside


def write_packed(file: BinaryIO, path: Path, pieces: Iterable[bytes]) -> None:
    """Write to `file`, compressed as the name of `path` says."""
    with ExitStack() as stack:
        stream: Any = file
        if path.suffix.lower() == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        elif path.suffix.lower() == ".xz":
            stream = stack.enter_context(lzma.open(file, "wb", preset=2))
        if stream is file or not path.stem.lower().endswith(".drn"):
            stream.writelines(pieces)
            return
        # Storm reads a compressed .drn only from a tar archive, whose header gives the length.
        spool = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
        spool.writelines(pieces)
        member = tarfile.TarInfo(path.stem)
        member.size = spool.tell()
        spool.seek(0)
        with tarfile.open(fileobj=stream, mode="w") as archive:
            archive.addfile(member, spool)


def _only_member(path: Path, stream: Any) -> Any:
    archive = tarfile.TarFile(fileobj=stream)
    # The tar of macOS adds a file "._NAME" of attributes beside each real one.
    files = [m for m in archive if m.isreg() and not Path(m.name).name.startswith("._")]
    if len(files) != 1:
        raise InputError(
            f"{path} is a tar archive of {len(files)} files. Unpack it and name the chain's file "
            "or, if it is in the UMB format, end its name in .umb."
        )
    return archive.extractfile(files[0])
