"""The memory that a process holds, as probes/held.h counts it."""

import os

from common import BUILD, GLIBC

SEES_HIDDEN = os.access("/proc/kpageflags", os.R_OK)
# Added to both sides, so that a few pages do not sway the ratio of a small process.
SLACK_MIB = 8


def held_mib(pid: int) -> float:
    """Raises ProbeFailed if the process has ended."""
    return float(GLIBC.try_run([BUILD / "probes/held", pid]))


def memory_ratio(mib: float, other_mib: float) -> float:
    return (mib + SLACK_MIB) / (other_mib + SLACK_MIB)
