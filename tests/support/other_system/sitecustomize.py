"""With this folder on PYTHONPATH, a Python on Linux lacks what the system in TEST_SYSTEM lacks.

That is `windows` or `macos`. Only sitefit's own code is told that system's name, since a library
that believed it would look for that system's compiled parts.
"""

# These choose their Unix parts as they are imported, and need them afterwards.
import asyncio
import builtins
import errno
import getpass  # noqa: F401
import io
import multiprocessing.connection  # noqa: F401
import os
import shutil  # noqa: F401
import signal
import socket
import subprocess  # noqa: F401
import sys
import tarfile  # noqa: F401
import tempfile  # noqa: F401
import time
import types

_REAL_PLATFORM = sys.platform
_LINUX_ONLY = {
    os: "sched_getaffinity sched_setaffinity memfd_create pidfd_open fdatasync O_PATH O_TMPFILE",
    socket: "SO_PEERCRED TCP_USER_TIMEOUT",
}
_UNIX_ONLY = {
    os: "fork forkpty getuid geteuid getgid getegid chown fchown fchmod killpg setsid statvfs "
    "sysconf mkfifo pread WNOHANG O_NOFOLLOW O_DIRECTORY O_NONBLOCK",
    signal: "SIGKILL SIGHUP SIGALRM SIGCHLD SIGSYS SIGPIPE SIGUSR1 SIGSTOP alarm setitimer "
    "pthread_sigmask siginterrupt",
    socket: "AF_UNIX SO_REUSEPORT MSG_DONTWAIT send_fds recv_fds",
    asyncio: "open_unix_connection start_unix_server",
}


def _is_ours(frame):
    return frame.f_globals.get("__name__", "").startswith("sitefit")


def _take_away(platform, modules, *attributes):
    class Sys(types.ModuleType):
        @property
        def platform(self):
            return platform if _is_ours(sys._getframe(1)) else _REAL_PLATFORM

    sys.__class__ = Sys
    sys.modules.update(dict.fromkeys(modules))
    for each in attributes:
        for module, names in each.items():
            for name in names.split():
                vars(module).pop(name, None)

    def no_proc(event, arguments):
        if event == "open" and str(arguments[0]).startswith("/proc"):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")

    sys.addaudithook(no_proc)


def _tcp_pair(*_):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        ours = socket.socket()
        ours.connect(listener.getsockname())
        return listener.accept()[0], ours


def _no_signal_handlers(*_):
    raise NotImplementedError


def _windows_files():
    real_open, real_os_open = io.open, os.open

    def open_as_cp1252(
        file, mode="r", buffering=-1, encoding=None, errors=None, newline=None, *more, **named
    ):
        if "b" not in mode:
            encoding = "cp1252" if encoding in (None, "locale") else encoding
            if newline is None and "r" not in mode:
                newline = "\r\n"
        return real_open(file, mode, buffering, encoding, errors, newline, *more, **named)

    def open_no_folder(path, *more, **named):
        if _is_ours(sys._getframe(1)) and os.path.isdir(path):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return real_os_open(path, *more, **named)

    builtins.open = io.open = open_as_cp1252
    os.open = open_no_folder
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="cp1252", errors=stream.errors)


def _coarse(clock):
    return lambda: clock() // 0.015625 * 0.015625


if os.environ["TEST_SYSTEM"] == "macos":
    _take_away("darwin", ["pyseccomp"], _LINUX_ONLY)
else:
    assert os.environ["TEST_SYSTEM"] == "windows"
    _MODULES = "fcntl resource pwd grp termios tty pty syslog uvloop pyseccomp"
    _take_away("win32", _MODULES.split(), _LINUX_ONLY, _UNIX_ONLY)
    _windows_files()
    socket.socketpair = _tcp_pair
    asyncio.SelectorEventLoop.add_signal_handler = _no_signal_handlers
    time.time = _coarse(time.time)
