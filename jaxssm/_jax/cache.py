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

MOST_BYTES = 256 * 2**20
_SUFFIX, _PARTIAL = ".jaxssm", ".jaxssm-partial"
_ABANDONED_SECONDS = 3600


def folder() -> Path | None:
    """Where programs are kept, or None if they are not."""
    if os.environ.get("JAXSSM_CACHE", "").strip().lower() in ("0", "false", "no", "off"):
        return None
    try:
        if chosen := os.environ.get("JAXSSM_CACHE_DIR"):
            return Path(chosen).expanduser()
        variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
        if os.path.isabs(base := os.environ.get(variable, "")):
            return Path(base, "jaxssm")
        return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxssm"
    except RuntimeError:  # There is no home folder.
        return None


def _is_private(found: os.stat_result) -> bool:
    # Windows has no such modes, and guards the user's own folders by access lists.
    if not hasattr(os, "geteuid"):
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_trusted(place: Path) -> bool:
    private = _is_private(place.stat())
    if not private:
        _report(place)
    return private


@functools.cache
def _report(place: Path) -> None:
    logging.getLogger("jaxssm").warning(
        "jaxssm keeps no compiled programs in %s, because another user can write there. Run "
        "chmod 700 on it, or set JAXSSM_CACHE_DIR to a folder of your own.",
        place,
    )


def _seal(name: str, content: bytes) -> bytes:
    """A checksum, which also ties the content to its name."""
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> bytes | None:
    """What was written under this name, if it is there and whole."""
    if (place := folder()) is None:
        return None
    path = place / (name + _SUFFIX)
    try:
        if not (_is_trusted(place) and stat.S_ISREG(path.lstat().st_mode)):
            return None
        with path.open("rb") as file:
            whole = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    seal, content = whole[:32], whole[32:]
    if seal != _seal(name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(name: str, content: bytes) -> None:
    """Keep `content`. Other processes see all of it or none."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_trusted(place):
            return
        handle, partial = tempfile.mkstemp(_PARTIAL, dir=place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(name, content) + content)
            os.replace(partial, place / (name + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
        _prune(place)


def _prune(place: Path) -> None:
    """Delete the programs that were used longest ago, and what a killed process left behind."""
    files = []
    for path in place.iterdir():
        if path.suffix in (_SUFFIX, _PARTIAL):
            with contextlib.suppress(OSError):
                found = path.stat()
                files.append((found.st_mtime, found.st_size, path))
    total = 0
    for used, size, path in sorted(files, reverse=True):
        total += size
        abandoned = path.suffix == _PARTIAL and time.time() - used > _ABANDONED_SECONDS
        if abandoned or total > MOST_BYTES:
            path.unlink(missing_ok=True)
