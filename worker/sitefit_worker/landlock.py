"""Limits the files that this process can open, with the Linux kernel's Landlock.

The limit holds for the calling thread and for all that it starts, and it cannot be lifted.
"""

import ctypes
import os
import stat
import struct
import sys
from collections.abc import Iterable
from pathlib import Path

# The system calls have these numbers on every processor that sitefit runs on.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_FOR_VERSION = _PATH_BENEATH = 1
_PR_SET_NO_NEW_PRIVS = 38
_WRITE_FILE, _READ_FILE, _READ_DIR, _TRUNCATE = 1 << 1, 1 << 2, 1 << 3, 1 << 14
# How many kinds of access to files each version of Landlock can forbid.
_KINDS_OF_ACCESS = {1: 13, 2: 14, 3: 15}


def version() -> int:
    """Returns the version of the kernel's Landlock: 0 before Linux 5.13, or if it is
    switched off.
    """
    if sys.platform != "linux":
        return 0
    try:
        return _call(_CREATE_RULESET, None, 0, _ASK_FOR_VERSION)
    except OSError:
        return 0


def restrict_to(
    readable: Iterable[Path], listable: Iterable[Path], writable: Iterable[Path]
) -> None:
    """Lets this process open only these paths. A folder stands for everything under it.

    A path that does not exist, or that this user cannot reach, is passed over. Raises OSError if
    the kernel refuses the rules.
    """
    every_access = (1 << _KINDS_OF_ACCESS[min(version(), 3)]) - 1
    ruleset = _call(_CREATE_RULESET, struct.pack("Q", every_access), 8, 0)
    try:
        for paths, access in (
            (readable, _READ_FILE | _READ_DIR),
            (listable, _READ_DIR),
            (writable, _READ_FILE | _WRITE_FILE | _TRUNCATE),
        ):
            for path in paths:
                _allow(ruleset, path, access & every_access)
        ctypes.CDLL(None).prctl(_PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
        _call(_RESTRICT_SELF, ruleset, 0)
    finally:
        os.close(ruleset)


def _allow(ruleset: int, path: Path, access: int) -> None:
    try:
        held = os.open(path, os.O_PATH)
    except OSError:
        return
    try:
        if not stat.S_ISDIR(os.fstat(held).st_mode):
            access &= ~_READ_DIR
        if access:
            _call(_ADD_RULE, ruleset, _PATH_BENEATH, struct.pack("=Qi", access, held), 0)
    finally:
        os.close(held)


def _call(*arguments: int | bytes | None) -> int:
    as_words = (ctypes.c_long(each) if isinstance(each, int) else each for each in arguments)
    result: int = ctypes.CDLL(None, use_errno=True).syscall(*as_words)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
