"""A private folder of compiled programs, which can only ever save time.

Whatever goes wrong with it, a read finds nothing and a write is dropped. A file holds native
code, so it is read only if nobody else could have written it or its folder.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import sys
import tempfile
import time
from pathlib import Path

from .features import is_enabled

MOST_BYTES = 256 * 2**20
_SUFFIX = ".jaxssm"
_PARTIAL_SUFFIX = ".jaxssm-partial"
# A partial file of this age was left by a process that was killed.
_ABANDONED_SECONDS = 3600
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Return the folder in which programs are kept, or None if they are not kept."""
    is_off = os.environ.get("JAXSSM_CACHE", "").strip().lower() in ("0", "false", "no", "off")
    if is_off or not is_enabled("cache"):
        return None
    chosen = os.environ.get("JAXSSM_CACHE_DIR")
    try:
        return Path(chosen).expanduser() if chosen else _users_caches() / "jaxssm"
    except RuntimeError:  # There is no home folder.
        return None


def _users_caches() -> Path:
    """Return the folder in which this platform keeps a user's caches."""
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    chosen = os.environ.get(variable, "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(status: os.stat_result) -> bool:
    """Return whether a file or folder is this user's, and nobody else can write to it."""
    # Windows has no such modes, and guards the user's own folders by access lists.
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_trusted(directory: Path) -> bool:
    """Return whether a folder is private, and say so once if it is not."""
    is_private = _is_private(directory.stat())
    if not is_private:
        _log_untrusted(directory)
    return is_private


@functools.cache
def _log_untrusted(directory: Path) -> None:
    logging.getLogger("jaxssm").warning(
        "jaxssm keeps no compiled programs in %s, because another user can write there. Run "
        "chmod 700 on it, or set JAXSSM_CACHE_DIR to a folder of your own.",
        directory,
    )


def _checksum(name: str, content: bytes) -> bytes:
    """Return a checksum of the content, which also ties it to its name."""
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> bytes | None:
    """Return what was written under this name, or None unless it is there and whole."""
    directory = folder()
    if directory is None:
        return None
    path = directory / (name + _SUFFIX)
    try:
        if not (_is_trusted(directory) and stat.S_ISREG(path.lstat().st_mode)):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    # The time of the last change serves as the time of the last use.
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(directory: Path, name: str, content: bytes) -> None:
    """Keep `content` under this name in the cache's folder. Others see all of it or none."""
    with contextlib.suppress(OSError):
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_trusted(directory):
            return
        handle, partial = tempfile.mkstemp(_PARTIAL_SUFFIX, dir=directory)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(partial, directory / (name + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
        _prune(directory)


def delete(name: str) -> None:
    """Delete what was written under this name, if that is possible."""
    directory = folder()
    if directory is not None:
        with contextlib.suppress(OSError):
            (directory / (name + _SUFFIX)).unlink()


def _prune(directory: Path) -> None:
    """Delete the programs that were used longest ago, and what a killed process left behind."""
    files = []
    for path in directory.iterdir():
        if path.suffix in (_SUFFIX, _PARTIAL_SUFFIX):
            with contextlib.suppress(OSError):
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
    total_bytes = 0
    for last_used, size, path in sorted(files, reverse=True):
        total_bytes += size
        is_old = time.time() - last_used > _ABANDONED_SECONDS
        if total_bytes > MOST_BYTES or (is_old and path.suffix == _PARTIAL_SUFFIX):
            path.unlink(missing_ok=True)
