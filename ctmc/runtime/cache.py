"""Keep compiled code on disk between runs."""

import os
from contextlib import suppress
from importlib import import_module
from pathlib import Path

# Room for a few thousand programs. JAX's own cap would need one more package, and a lock.
_MOST_BYTES = 500e6
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def keep_compiled_code() -> None:
    """Cache compiled programs in `~/.cache/ctmc`, and keep that folder intact and below 500 MB.

    Call it before JAX is loaded, since it works through JAX's environment variables. A folder that
    is chosen by `JAX_COMPILATION_CACHE_DIR` is used as it is.
    """
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ctmc"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one: compile each time
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        with suppress(OSError):
            _tidy(folder)


def _tidy(folder: Path) -> None:
    """Remove truncated entries, and the least recently used once the folder is full.

    JAX writes an entry in place and never replaces one, so a run that is killed can leave one that
    fails for good. Only entries written since the last tidying are read.
    """
    stamp = folder / "tidied"
    since = stamp.stat().st_mtime if stamp.exists() else 0.0
    stamp.touch()
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another run may be tidying too
            status = path.stat()
            if status.st_mtime >= since and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    held = 0
    for _, size, path in sorted(entries, reverse=True):
        held += size
        if held > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _is_whole(entry: bytes) -> bool:
    """Whether an entry unpacks. JAX packs with Zstandard where that is installed."""
    packers = ("compression.zstd", "zstandard") if entry.startswith(_ZSTANDARD) else ("zlib",)
    for packer in packers:
        with suppress(Exception):  # it is not installed, or it raises an error of its own
            return bool(import_module(packer).decompress(entry))
    return False
