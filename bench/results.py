"""The saved form of a race, and the estimates that are drawn from it."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from common import FORMER_NAMES
from estimates import Estimate, Samples
from shares import Splits

VERSION = 2
# Ends the name of an entrant that repeats a build of ours with the Kept bound lifted.
LIFTED = "+lifted"


def load(path: Path) -> dict[str, Any]:
    results: dict[str, Any] = json.loads(path.read_text())
    if results.get("version") not in (1, VERSION):
        sys.exit(f"{path} does not hold results of version 1 or {VERSION}")
    if results["version"] == 1:
        for comparison in results["workloads"].values():
            names = {entry["name"] for entry in comparison["allocators"]}
            for entry in comparison["allocators"]:
                name = FORMER_NAMES.get(entry["name"], entry["name"])
                entry["name"] = entry["name"] if name in names else name
    return results


def samples(comparisons: dict[str, Any], figure: str, lifted: bool) -> Samples:
    """With `lifted`, a build's runs with the bound lifted take the place of its own."""

    def row(comparison: Any) -> dict[str, list[float]]:
        runs = {it["name"]: it[figure]["samples"] for it in comparison["allocators"]}
        return {
            name: runs.get(name + LIFTED, own) if lifted else own
            for name, own in runs.items()
            if not name.endswith(LIFTED)
        }

    return {workload: row(comparison) for workload, comparison in comparisons.items()}


def estimate(
    comparisons: dict[str, Any], figure: str, lifted: bool = False
) -> Estimate:
    return Estimate.from_samples(samples(comparisons, figure, lifted))


@dataclass(frozen=True)
class Outcome:
    clock: str
    times: Estimate
    # The same, but with the bound lifted where Kept slows a build.
    lifted_times: Estimate
    peaks: Estimate
    splits: Splits
