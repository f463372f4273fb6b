"""What the benchmarks ask of the operating system. The peers use it too, from environments of their own."""

import contextlib
import os
import re
import sys
import warnings
from pathlib import Path


def pin_to_cores(which: slice) -> None:
    """Keep this process on some of the cores that it may use. Call it before JAX sizes its pool of threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[which])
        return
    try:  # Windows can, and macOS cannot
        import psutil

        psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[which])
    except (ImportError, AttributeError):
        warnings.warn("This process cannot be pinned to its cores, so it may use more than its share.", stacklevel=2)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    with contextlib.suppress(OSError):  # on Linux, getrusage would count the parent's peak too
        return int(re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())[1]) * 1024 / 1e9
    try:
        import resource
    except ImportError:  # Windows
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
