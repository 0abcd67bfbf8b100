"""Confinement for the processes that handle rows. Any system can import this; Linux can use it."""

import ctypes
import errno
import mmap
import signal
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


def is_available() -> bool:
    try:
        require()
        import pyseccomp

        return bool(pyseccomp.get_api() >= _API_LEVEL)
    except (SetupError, NotImplementedError):
        return False


def require() -> None:
    """Load libseccomp now: finding it needs files and subprocesses."""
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
    """No core files, and no debugger from the same user."""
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
    """Allow this much beyond what the process has now, and die with the parent."""
    import resource

    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    data_pages = int(Path("/proc/self/statm").read_text().split()[5])
    cap = data_pages * mmap.PAGESIZE + more_bytes
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))


def lock(channel: int) -> None:
    """From here on, every thread can compute and use `channel`, and nothing else."""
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
