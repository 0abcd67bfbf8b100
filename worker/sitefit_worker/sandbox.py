"""Confinement for the processes that handle rows. Any system can import this; Linux can use it."""

import ctypes
import errno
import mmap
import os
import signal
import socket
import sys
from pathlib import Path

from sitefit_protocol.errors import SetupError
from sitefit_protocol.limits import MIB

_PR_SET_PDEATHSIG = 1
_PR_SET_DUMPABLE = 4
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_REUSED_BYTES = 32 * MIB
_API_LEVEL = 3  # libseccomp's name for a kernel that can filter all threads and kill a process

# Memory, threads that already exist, clocks, and leaving.
_ALLOWED = (
    *("brk", "madvise", "mremap", "munmap"),
    *("futex", "sched_yield", "sched_getaffinity", "getpid", "gettid", "getrandom"),
    *("clock_gettime", "clock_nanosleep", "gettimeofday", "restart_syscall"),
    *("rt_sigaction", "rt_sigprocmask", "rt_sigreturn", "exit", "exit_group"),
)
_ALLOWED_ON_THE_CHANNEL = ("read", "write", "recvfrom", "sendto", "close")
# No library tries these by accident, so they end the process. All else just fails, because
# libc and BLAS do probe for files and features now and then.
_FATAL = ("execve", "execveat", "fork", "vfork", "socket", "socketpair", "connect", "ptrace")
# What a reader may not do. Its drivers need too many calls for a list of those that it may.
_DENIED_TO_A_READER = (
    *("execve", "execveat", "fork", "vfork"),
    # These reach other processes of the same user, such as the worker.
    *("ptrace", "process_vm_readv", "process_vm_writev", "pidfd_open", "pidfd_getfd", "kcmp"),
    *("kill", "tkill", "pidfd_send_signal", "rt_sigqueueinfo", "rt_tgsigqueueinfo"),
    *("shmget", "shmat", "msgget", "semget", "mq_open", "keyctl", "add_key", "request_key"),
    # Landlock does not stop these changes to a file, or not in each of its versions.
    *("chmod", "fchmod", "fchmodat", "chown", "fchown", "lchown", "fchownat", "truncate"),
    *("utime", "utimes", "futimesat", "utimensat"),
    *("setxattr", "fsetxattr", "lsetxattr", "removexattr", "fremovexattr", "lremovexattr"),
    # These could get round the other rules.
    *("io_uring_setup", "unshare", "setns", "mount", "open_by_handle_at", "bpf", "perf_event_open"),
)
# By number, as an older libseccomp has no names for them: fchmodat2, setxattrat, removexattrat.
_NEWER_CHANGES_TO_A_FILE = (452, 463, 466)
# F_SETOWN, F_SETOWN_EX, FIOSETOWN and SIOCSPGRP have the kernel signal any process about a socket.
_NAMING_WHOM_TO_SIGNAL = {"fcntl": (8, 15), "ioctl": (0x8901, 0x8902)}
_CLONE_THREAD = 0x10000
_LOWER_HALF = 0xFFFFFFFF  # of an argument, which is all that the kernel reads of an int


def is_available() -> bool:
    """Returns whether this machine can confine a compute process."""
    try:
        require()
        import pyseccomp

        return bool(pyseccomp.get_api() >= _API_LEVEL)
    except (SetupError, NotImplementedError):
        return False


def require() -> None:
    """Loads libseccomp, and raises SetupError if this machine has none.

    It must be loaded early, since finding it needs files and subprocesses.
    """
    if sys.platform != "linux":
        raise SetupError("A site needs Linux for its sandbox.", "Use the appliance.")
    try:
        import pyseccomp  # noqa: F401
    except (ImportError, OSError, RuntimeError):
        raise SetupError(
            "The sandbox needs libseccomp, which was not found.",
            "Install it: on Debian and Ubuntu, `apt-get install libseccomp2`.",
        ) from None


def keep_memory_private() -> None:
    """Forbids core files of this process, and debuggers that run as the same user."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)


def reuse_freed_memory() -> None:
    """Have the C library keep some freed memory, where it would give it back to the kernel.

    Arithmetic on columns frees and allocates arrays of one size all the time. Each array that is
    fetched from the kernel anew costs a fault for every page, which is a tenth of a screening.
    """
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):  # only glibc has it
        set_option(_M_MMAP_THRESHOLD, _REUSED_BYTES // 2)
        set_option(_M_TRIM_THRESHOLD, _REUSED_BYTES)


def cap_memory(more_bytes: int) -> None:
    """Lets this process take `more_bytes` beyond what it has, and has it die with its parent."""
    import resource

    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    data_pages = int(Path("/proc/self/statm").read_text().split()[5])
    cap = data_pages * mmap.PAGESIZE + more_bytes
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))


def lock(channel: int) -> None:
    """Confines this process for good. Its threads can then only compute, and use `channel`."""
    import resource

    import pyseccomp as seccomp

    for limit in (resource.RLIMIT_FSIZE, resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC):
        resource.setrlimit(limit, (0, 0))

    rules = seccomp.SyscallFilter(seccomp.ERRNO(errno.EPERM))
    rules.set_attr(seccomp.Attr.CTL_NNP, 1)
    rules.set_attr(seccomp.Attr.CTL_TSYNC, 1)
    for name in _ALLOWED:
        rules.add_rule(seccomp.ALLOW, name)
    for name in _ALLOWED_ON_THE_CHANNEL:
        rules.add_rule(seccomp.ALLOW, name, seccomp.Arg(0, seccomp.EQ, channel))
    not_executable = seccomp.Arg(2, seccomp.MASKED_EQ, mmap.PROT_EXEC, 0)
    # Shared mappings would escape the memory cap.
    not_shared = seccomp.Arg(3, seccomp.MASKED_EQ, mmap.MAP_SHARED, 0)
    rules.add_rule(seccomp.ALLOW, "mmap", not_executable, not_shared)
    rules.add_rule(seccomp.ALLOW, "mprotect", not_executable)
    for name in _FATAL:
        rules.add_rule(seccomp.KILL_PROCESS, name)
    rules.load()


def lock_reader(*, needs_network: bool) -> None:
    """From here on, this process can start no program and reach no other process.

    It can open sockets only if it `needs_network`, and never a Unix socket, since the worker takes
    a steward's orders on one. `landlock` limits its files.
    """
    import pyseccomp as seccomp

    rules, denied = seccomp.SyscallFilter(seccomp.ALLOW), seccomp.ERRNO(errno.EPERM)
    rules.set_attr(seccomp.Attr.CTL_NNP, 1)
    for call in (*_DENIED_TO_A_READER, *_NEWER_CHANGES_TO_A_FILE):
        rules.add_rule(denied, call)
    # It may start threads. A filter cannot read clone3's flags, so libc must fall back on clone.
    rules.add_rule(seccomp.ERRNO(errno.ENOSYS), "clone3")
    rules.add_rule(denied, "clone", seccomp.Arg(0, seccomp.MASKED_EQ, _CLONE_THREAD, 0))
    # An older Landlock lets a file be emptied by opening it for something other than writing.
    rules.add_rule(seccomp.ERRNO(errno.ENOSYS), "openat2")
    for call, flags in (("open", 1), ("openat", 2)):
        for mode in (os.O_RDONLY, os.O_ACCMODE):
            emptying = (os.O_TRUNC | os.O_ACCMODE, os.O_TRUNC | mode)
            rules.add_rule(denied, call, seccomp.Arg(flags, seccomp.MASKED_EQ, *emptying))
    for call, commands in _NAMING_WHOM_TO_SIGNAL.items():
        for command in commands:
            rules.add_rule(denied, call, seccomp.Arg(1, seccomp.MASKED_EQ, _LOWER_HALF, command))
    rules.add_rule(denied, "tgkill", seccomp.Arg(0, seccomp.NE, os.getpid()))
    rules.add_rule(denied, "prlimit64", seccomp.Arg(0, seccomp.NE, 0))
    if needs_network:
        is_unix = seccomp.Arg(0, seccomp.MASKED_EQ, _LOWER_HALF, socket.AF_UNIX)
        rules.add_rule(denied, "socket", is_unix)
        is_datagram = seccomp.Arg(1, seccomp.MASKED_EQ, 0x2, 0x2)  # which can be sent anywhere
        rules.add_rule(denied, "socketpair", is_datagram)
    else:
        for call in ("socket", "socketpair", "connect"):
            rules.add_rule(denied, call)
    rules.load()
