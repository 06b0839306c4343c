"""Finds the workloads that the Kept bound slows, so that they are also raced with it lifted."""

from dataclasses import replace

from catalog import Workload
from common import MIB, RIVALS, Allocator
from results import LIFTED

# So much may always be kept, so a smaller process never meets the bound.
ALWAYS_KEPT = 64 * MIB
NO_BOUND = {"MALLOC_TRIM_THRESHOLD_": str(1 << 40)}
# What the bound costs is page faults, which unlike time are the same on a busy machine.
MORE_FAULTS = 1.25


def lifted_entrants(workload: Workload, allocators: list[Allocator]) -> list[Allocator]:
    entrants = []
    for allocator in allocators:
        if allocator.name in RIVALS:
            continue
        usage = workload.usage(allocator)
        if not usage or usage.ru_maxrss * 1024 <= ALWAYS_KEPT:
            continue
        lifted = allocator.with_settings(**NO_BOUND)
        unbound = workload.usage(lifted)
        if unbound and usage.ru_minflt > MORE_FAULTS * unbound.ru_minflt:
            entrants.append(replace(lifted, name=allocator.name + LIFTED))
    return entrants
