"""Refusing a job that would not fit in memory, before the work starts."""

from pathlib import Path

from gpufair.runtime.errors import InputError

UNCHECKED_BYTES = 1 << 20  # about what the import of psutil takes


def available_bytes() -> int:
    """Free memory, within a container's limit where there is one."""
    import psutil

    available = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            available = min(available, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # no such limit
            continue
    return max(available, 0)


def check_memory(needed_bytes: float, purpose: str, cure: str) -> None:
    if needed_bytes > UNCHECKED_BYTES and needed_bytes > (available := available_bytes()):
        raise InputError(
            f"{purpose} would need about {needed_bytes / 2**30:,.1f} GiB of memory, and {available / 2**30:,.1f} GiB "
            f"are free. {cure}"
        )
