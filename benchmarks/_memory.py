"""Peak memory of this process."""

import resource
import sys
from pathlib import Path


def peak_gib() -> float:
    """On Linux the high-water mark is read directly, as `ru_maxrss` is inherited from a parent."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        30 if sys.platform == "darwin" else 20
    )
