"""How much memory is left, and the refusal of what would not fit."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

NEGLIGIBLE = 2**27  # bytes; below this, asking the system costs more than the work
CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")

# For each version of cgroups: its folder, its limit, its usage, and the prefix of its counts.
CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# The kernel drops cached pages from either list, unless they have yet to be written.
CACHED = "active_file", "inactive_file"
UNWRITTEN = "file_dirty", "file_writeback", "dirty", "writeback"


def available(device: torch.device) -> int:
    """The bytes that this process can still take on a device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(0, min([psutil.virtual_memory().available, *_under_rlimits(), *_under_cgroups()]))


def require(needed: int, device: torch.device, what: str, advice: str) -> None:
    """Raise `MemoryError` unless so many bytes are free."""
    if needed > NEGLIGIBLE and device.type != "meta" and needed > (free := available(device)):
        raise MemoryError(
            f"{what} needs about {_in_words(needed)} of memory on {device}, "
            f"and {_in_words(free)} is available. {advice}"
        )


def _in_words(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _under_rlimits() -> Iterator[int]:
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit = process.rlimit(kind)[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - taken


def _under_cgroups() -> Iterator[int]:
    """The room left in this process's control group, and in each group above it."""
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []:
        _, controller, path = line.split(":", 2)
        if controller not in CGROUP_FILES:
            continue
        root, limit, usage, prefix = CGROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = CGROUPS / root / level
            with suppress(OSError, ValueError):  # not visible from a container, or "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cached, unwritten = (
                    sum(int(counts.get(prefix + name, 0)) for name in names)
                    for names in (CACHED, UNWRITTEN)
                )
                yield room + max(cached - unwritten, 0)
