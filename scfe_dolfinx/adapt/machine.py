"""How much memory a process may use."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

# By the controller that /proc/self/cgroup lists, the file with a group's limit. Version 2 of
# cgroups lists none.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def available_memory(root: Path = Path("/")) -> int:
    """The bytes of the machine's memory, or the limit of this process's job or container."""
    limits = [psutil.virtual_memory().total]
    for path in _limit_files(root):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # A group without a limit has no file, or "max" in it.
            continue
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """The files with the limits of this process's groups and of all above them, as each applies."""
    groups = dict.fromkeys(_LIMIT_FILES, "/")
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in _LIMIT_FILES.items():
        group_path = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (group_path, *group_path.parents):
            yield root / "sys/fs/cgroup" / controller / folder / name
