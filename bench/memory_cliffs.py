"""Seeded programs (probes/cliff.c): those on which an allocator is far worse than glibc."""

import json
import sys
from collections import Counter
from dataclasses import dataclass, replace
from statistics import geometric_mean

from common import (
    BUILD,
    GLIBC,
    RIVALS,
    Allocator,
    ProbeFailed,
    markdown_table,
    mean_and_worst,
    verdict,
    words,
)
from held import memory_ratio

DIMENSIONS = ("handover", "limit", "fork", "pauses")
KINDS = ("time", "peak", "rest", "fails")
TIMED_RUNS = 3
SLACK_SECONDS = 0.01
CLIFF_SHARE, MEAN_TIME = 0.01, 0.65


@dataclass(frozen=True)
class Run:
    plan: str
    cpu: float
    peak: float
    rest: float
    live: float

    def __str__(self) -> str:
        return f"{self.cpu:.2f}/{self.peak:.0f}/{self.rest:.0f}"


@dataclass(frozen=True)
class Program:
    seed: int
    dimensions: list[str]

    def run(self, allocator: Allocator) -> Run | None:
        command = [BUILD / "probes/cliff", self.seed, *self.dimensions]
        try:
            return Run(**json.loads(allocator.try_run(command)))
        except ProbeFailed as failure:
            print(failure, file=sys.stderr)
            return None


@dataclass(frozen=True)
class Comparison:
    seed: int
    name: str
    own: Run | None
    glibc: Run

    def cliffs(self) -> list[str]:
        own, glibc = self.own, self.glibc
        if not own:
            return ["fails"]
        exceeds = {
            "time": own.cpu > 2 * glibc.cpu + 0.05,
            "peak": own.peak > 1.25 * glibc.peak + 32,
            "rest": own.rest > glibc.rest + 80 + glibc.live / 2,
        }
        return [kind for kind in exceeds if exceeds[kind]]

    def row(self) -> list[str]:
        figures = [str(self.own or "-"), str(self.glibc)]
        title = f"{self.seed}: {self.glibc.plan}"
        return [title, self.name, ", ".join(self.cliffs()), *figures]


def dimension_list(text: str) -> list[str]:
    names = [] if text == "none" else words(text)
    if not set(names) <= set(DIMENSIONS):
        raise ValueError
    return names


def reference(program: Program) -> tuple[Program, Run]:
    """A limit that is too tight for glibc proves nothing, so it is lifted for all."""
    lifted = [name for name in program.dimensions if name != "limit"]
    for each in (program, replace(program, dimensions=lifted)):
        if run := each.run(GLIBC):
            return each, run
    sys.exit(f"glibc cannot run the program of seed {program.seed}")


def faster(run: Run, again: Run) -> Run:
    return replace(run, cpu=min(run.cpu, again.cpu))


def compare(program: Program, allocator: Allocator, glibc: Run) -> Comparison:
    """A cliff in time may be noise, so it counts only in the best of several runs."""
    found = Comparison(program.seed, allocator.name, program.run(allocator), glibc)
    for _ in range(TIMED_RUNS - 1):
        if found.own and "time" in found.cliffs():
            glibc = faster(glibc, program.run(GLIBC) or glibc)
            again = program.run(allocator)
            own = faster(found.own, again) if again else None
            found = replace(found, own=own, glibc=glibc)
    return found


def summary_row(name: str, results: list[Comparison]) -> list[str]:
    ran = [(each.own, each.glibc) for each in results if each.own]
    times = [(a.cpu + SLACK_SECONDS) / (b.cpu + SLACK_SECONDS) for a, b in ran]
    peaks = [memory_ratio(a.peak, b.peak) for a, b in ran]
    kinds = Counter(kind for each in results for kind in each.cliffs())
    cliffs = sum(bool(each.cliffs()) for each in results)
    met = (
        not kinds["fails"]
        and cliffs <= CLIFF_SHARE * len(results)
        and geometric_mean(times) <= MEAN_TIME
    )
    return [
        name,
        mean_and_worst(times),
        mean_and_worst(peaks),
        f"{cliffs} of {len(results)}",
        *(str(kinds[kind]) for kind in KINDS),
        "-" if name in RIVALS else verdict(met),
    ]


def report(allocators: list[Allocator], seeds: list[int], dimensions: list[str]) -> str:
    entrants = [each for each in allocators if each != GLIBC]
    results: list[Comparison] = []
    for seed in seeds:
        print(f"program {seed}", file=sys.stderr)
        program, glibc = reference(Program(seed, dimensions))
        results += [compare(program, each, glibc) for each in entrants]
    cliffs = [["program", "allocator", "cliff", "seconds/peak/rest", "on glibc"]]
    cliffs += [each.row() for each in results if each.cliffs()]
    summary = [["mean (worst) / glibc", "time", "peak", "cliffs"]]
    summary[0] += [*(f"{kind} cliffs" for kind in KINDS[:-1]), "fails", "result"]
    for name in (each.name for each in entrants):
        summary.append(summary_row(name, [r for r in results if r.name == name]))
    limits = [f"<= {MEAN_TIME}", "-", f"<= {CLIFF_SHARE:.0%}", "-", "-", "-", "0"]
    summary.append(["target", *limits, "-"])
    tables = [cliffs, summary] if len(cliffs) > 1 else [summary]
    return "\n\n".join(map(markdown_table, tables))
