"""Counts instructions with Valgrind: those of a whole program, or of a probe's calls."""

import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from catalog import CLIENT, Workload, require
from common import BUILD, LIBRARY, OURS, Allocator

VALGRIND = ["valgrind", "-q", "--fair-sched=yes", "--trace-children=yes"]
VALGRIND += [f"--trace-children-skip=*/{CLIENT}"]
# The caches are given, so that the figures are the same on every machine.
CACHES = ["--cache-sim=yes", "--I1=32768,8,64", "--D1=32768,8,64", "--LL=4194304,16,64"]
PROBE = BUILD / "probes/calls"


def profile(
    workload: Workload, allocator: Allocator, tool: str, options: Sequence[str]
) -> tuple[str, list[str]]:
    """Gives the program's output, and the tool's file for each process."""
    require({"valgrind": "valgrind"})
    with tempfile.TemporaryDirectory() as folder:
        choice = [f"--tool={tool}", f"--{tool}-out-file={folder}/%p"]
        output = workload.run(allocator, [*VALGRIND, *choice, *options])
        return output, [file.read_text() for file in Path(folder).iterdir()]


def count_events(
    workload: Workload, allocator: Allocator, options: Sequence[str]
) -> Counter[str]:
    """By cachegrind's names, in all threads and processes but the clients."""
    totals: Counter[str] = Counter()
    for text in profile(workload, allocator, "cachegrind", options)[1]:
        lines = dict(re.findall(r"(?m)^(events|summary):(.*)", text))
        names, counts = lines["events"].split(), lines["summary"].split()
        totals.update(dict(zip(names, map(int, counts), strict=True)))
    return totals


def count_instructions(workload: Workload, **settings: str) -> int:
    ours = OURS.with_settings(PERL_HASH_SEED="0", **settings)
    return count_events(workload, ours, ["--cache-sim=no"])["Ir"]


def self_costs(text: str) -> Iterator[tuple[Path, int]]:
    """The object and the instructions of each line in a callgrind file."""
    owner, previous = Path(), ""
    for line in text.splitlines():
        if line.startswith("ob="):
            owner = Path(line.removeprefix("ob="))
        # The line after `calls=` repeats the callee's cost.
        elif line[:1].isdigit() and not previous.startswith("calls="):
            yield owner, sum(map(int, line.split()[1:2]))
        previous = line


def instructions_per_call(*pattern: object, **settings: str) -> float:
    """In whatever the probe's measured functions call, which only callgrind can tell."""
    probe = Workload(PROBE.name, [str(PROBE), *map(str, pattern)])
    options = ["--compress-strings=no", "--compress-pos=no"]
    options += ["--toggle-collect=measured_*"]
    ours = OURS.with_settings(LD_BIND_NOW="1", **settings)
    calls, (text,) = profile(probe, ours, "callgrind", options)
    if f"ob={LIBRARY.resolve()}" not in text:
        sys.exit(f"{LIBRARY} did not serve the probe")
    own = PROBE.resolve()
    return sum(cost for owner, cost in self_costs(text) if owner != own) / int(calls)
