"""The limits that containers and batch systems set through control groups, of version 1 or 2, at any depth.

loky and joblib read only the root group's CPU quota, which misses a SLURM job's own group and all limits on memory.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")


def cpu_quota(root: Path = _ROOT) -> float:
    """In cores; infinite if there is none."""
    quotas = [math.inf]
    for group in _groups("cpu", root):
        numbers = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(numbers) == 2 and numbers[0].isdigit():
            quotas.append(int(numbers[0]) / int(numbers[1]))
    return min(quotas)


def memory_left(root: Path = _ROOT) -> float:
    """In bytes; infinite if there is no limit. Cached files do not count, as the system gives them up."""
    left = [math.inf]
    for group in _groups("memory", root):
        stat = _words(group / "memory.stat")
        counts = dict(zip(stat[::2], stat[1::2], strict=False))
        for limit, use, total in (("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "total_")):
            numbers = _words(group / f"memory.{limit}") + (_words(group / f"memory.{use}") or ["0"])
            if len(numbers) == 2 and numbers[0].isdigit():
                cached = sum(int(counts.get(f"{total}{kind}_file", 0)) for kind in ("active", "inactive"))
                left.append(int(numbers[0]) - int(numbers[1]) + cached)
    return min(left)


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's group and of all above it."""
    memberships = [line.split(":", 2) for line in _lines(root / "proc/self/cgroup") if line.count(":") >= 2]
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        for *_, controllers, path in memberships if system[:1] in (["cgroup"], ["cgroup2"]) else ():
            if system[0] == "cgroup2":
                applies = not controllers
            else:
                applies = controller in controllers.split(",") and controller in system[-1].split(",")
            if applies:  # a container may see only its own part of the tree
                inner = Path(path).relative_to(mount[3]) if Path(path).is_relative_to(mount[3]) else Path()
                yield from (root / mount[4].lstrip("/") / own for own in (inner, *inner.parents))


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes()).split("\n")  # a disk's name need not be UTF-8
    return []


def _words(path: Path) -> list[str]:
    return " ".join(_lines(path)).split()
