"""Compiled code kept on disk between processes. `compiling.prepare` turns it on."""

import os
import re
import time
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import jax
import jax.monitoring

MOST_BYTES = 1_000_000_000
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # The folder may be the user's, so nothing else in it is touched.
_COMPRESSORS = {b"\x78": "zlib", b"\x28": "zstd"}  # By an entry's first byte.


@cache
def use_disk_cache() -> None:
    """Keep compiled code on disk, unless JAX already has a cache or JFBAYES_CACHE is set to nothing."""
    chosen = os.environ.get("JFBAYES_CACHE")
    if chosen == "" or (chosen is None and jax.config.values["jax_compilation_cache_dir"]):
        return
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jfbayes")
        folder = folder.expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # With no home to write in, fits only start more slowly.
        return
    if os.access(folder, os.W_OK):
        with suppress(OSError):
            tidy(folder, MOST_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        jax.monitoring.register_event_listener(partial(_keep_folder, folder))


def _keep_folder(folder: Path, event: str, **_: object) -> None:
    """JAX reports a miss just before it writes the entry, and the folder may have been cleared away since."""
    if event.startswith("/jax/compilation_cache/"):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def tidy(folder: Path, most: int) -> None:
    """Remove entries that were cut short, which JAX would never write again, and those unused longest beyond `most`.

    JAX's own limit needs another package, and makes processes queue for a lock.
    """
    stamp, began = folder / f".checked-{_compressor()}", time.time()
    checked = stamp.stat().st_mtime if stamp.exists() else 0.0
    kept = []
    for entry in (path for path in folder.iterdir() if _ENTRY.fullmatch(path.name)):
        with suppress(FileNotFoundError):  # Another process may be tidying too.
            status = entry.stat()
            if max(status.st_mtime, status.st_ctime) >= checked and not _is_whole(entry):
                entry.unlink()
            else:
                kept.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(kept, reverse=True):
        if (total := total + size) > most:
            entry.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (began - 2, began - 2))  # Some file systems keep times only to two seconds.


def _compressor() -> str | None:
    try:  # JAX chooses by what is installed, and has no public way to say which.
        from jax._src.compilation_cache import compress_executable
    except ImportError:
        return None
    return _COMPRESSORS.get(compress_executable(b"")[:1])


def _is_whole(entry: Path) -> bool:
    """An entry that another environment's compressor wrote is left for that one to judge."""
    content, ours = entry.read_bytes(), _compressor()
    if ours is None or _COMPRESSORS.get(content[:1], ours) != ours:
        return bool(content)
    try:
        return bool(import_module("jax._src.compilation_cache").decompress_executable(content))
    except Exception:
        return False
