"""What each checker catches, and what MYMALLOC_CHECK costs."""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from statistics import geometric_mean, median, quantiles
from typing import NamedTuple

from catalog import Workload, choose_workloads, require, require_programs
from common import BUILD, LIBRARY, ROOT, print_tables
from instructions import VALGRIND, count_instructions

PROBE = BUILD / "probes/bug"
SIZES = {"1": 1, "100": 100, "128": 128, "5k": 5000, "100k": 100_000, "40M": 40_000_000}
CROWD = 20_000
KINDS = {
    "write-1-past": "write of 1 byte past the end",
    "write-32-past": "write of 32 bytes past the end",
    "write-1-before": "write of 1 byte before the start",
    "read-1-past": "read of the byte past the end",
    "read-16-past": "read of the 16th byte past the end",
    "read-1-before": "read of the byte before the start",
    "write-after-free": "write after free",
    "read-after-free": "read after free",
    "double-free": "double free",
    "mismatch": "`new[]` with `free`",
    "wrong-size": "`delete` with the wrong size",
    "uninitialised": "branch on an unwritten byte",
    "leak": "leak",
    "stack": "read past an array on the stack",
    "global": "read past a global array",
}

Rows = Iterator[list[str]]


def ours(mode: str, **more: str) -> dict[str, str]:
    return {"LD_PRELOAD": str(LIBRARY), "MYMALLOC_CHECK": mode, **more}


def run(
    command: Sequence[object], variables: dict[str, str]
) -> subprocess.CompletedProcess[bytes]:
    environment = {"PATH": os.environ["PATH"], **variables}
    arguments = [*map(str, command)]
    return subprocess.run(arguments, env=environment, capture_output=True, check=False)


def bugs() -> Rows:
    require({"valgrind": "valgrind"})
    debug = {"LD_PRELOAD": "libc_malloc_debug.so.0", "MALLOC_CHECK_": "3"}
    valgrind = [*VALGRIND, "-q", "--leak-check=full", "--error-exitcode=99"]
    strict = [LIBRARY.with_name("mymalloc"), "run", "--check=strict", "--leaks"]
    checkers: dict[str, tuple[list[object], dict[str, str], int]] = {
        "glibc": ([PROBE], {}, 1),
        "`MALLOC_CHECK_=3`": ([PROBE], debug, 1),
        "`basic`": ([PROBE], ours("basic"), 1),
        "`full`": ([PROBE], ours("full"), 1),
        "`full`, crowded": ([PROBE], ours("full"), CROWD),
        "`strict` with `--leaks`, crowded": ([*strict, PROBE], {}, CROWD),
        "Valgrind": ([*valgrind, PROBE], {}, 1),
        "ASan": ([f"{PROBE}-address"], {}, 1),
        "LSan": ([f"{PROBE}-leak"], {}, 1),
    }
    yield ["sizes reported", *checkers]
    for kind, title in KINDS.items():
        row = [title]
        for probe, variables, kept in checkers.values():
            runs = {
                name: run([*probe, kind, size, kept, 1], variables)
                for name, size in SIZES.items()
            }
            # A bare crash explains nothing.
            found = [name for name, it in runs.items() if it.returncode and it.stderr]
            row.append("all" if len(found) == len(SIZES) else " ".join(found) or "none")
        yield row


def sampling() -> Rows:
    yield ["times until `sampled` catches it", "in half the runs", "in 95%"]
    for kind in ("read-after-free", "write-1-past", "read-16-past"):
        command = [PROBE, kind, 100, 100_000, 1_000_000]
        times = [len(run(command, ours("sampled")).stdout) for _ in range(200)]
        cuts = quantiles(times, n=20)
        yield [KINDS[kind], f"{cuts[9]:,.0f}", f"{cuts[18]:,.0f}"]


class Run(NamedTuple):
    wall_time: float
    processor_time: float
    peak_kib: int
    output: bytes


def measure(
    workload: Workload, variables: dict[str, str], prefix: Sequence[str] = ()
) -> Run:
    environment = {"PATH": os.environ["PATH"], **workload.environment, **variables}
    assignments = [f"{name}={value}" for name, value in environment.items()]
    with tempfile.TemporaryFile() as output, tempfile.NamedTemporaryFile() as peak:
        start = time.monotonic()
        # A child of ours would start with our own peak RSS.
        command = ["time", "-f", "%M", "-o", peak.name, "env", "-i", *assignments]
        command += [*prefix, *workload.command]
        child = subprocess.Popen(command, stdout=output, cwd=ROOT)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.monotonic() - start
        if status != 0:
            raise SystemExit(f"{workload.name} failed with {variables or prefix}")
        output.seek(0)
        busy = usage.ru_utime + usage.ru_stime
        return Run(seconds, busy, int(peak.read()), output.read())


def pairs(workload: Workload, mode: str, count: int) -> list[tuple[Run, Run]]:
    """Runs under `basic`, each followed by one under `mode`."""
    return [
        (measure(workload, ours("basic")), measure(workload, ours(mode)))
        for _ in range(count)
    ]


def programs(patterns: str) -> list[Workload]:
    workloads = choose_workloads(patterns or "real")
    require_programs(workloads)
    return workloads


def cost(mode: str, count: int, patterns: str) -> Rows:
    yield [f"`{mode}` against `basic`", "wall time", "processor time", "memory", "output"]
    ratios = []
    for workload in programs(patterns):
        runs = pairs(workload, mode, count)
        ratios.append(
            [
                median(it.wall_time / basic.wall_time for basic, it in runs),
                median(it.processor_time / basic.processor_time for basic, it in runs),
                median(it.peak_kib / basic.peak_kib for basic, it in runs),
            ]
        )
        is_same = all(it.output == basic.output for basic, it in runs)
        output = "same" if is_same else "DIFFERS"
        if len({basic.output for basic, _ in runs}) > 1:
            output = "has timings"
        yield [workload.name, *(f"{it:.1f}×" for it in ratios[-1]), output]
    means = (f"{geometric_mean(column):.1f}×" for column in zip(*ratios, strict=True))
    yield ["**geometric mean**", *means, ""]


def memcheck(patterns: str) -> Rows:
    require({"valgrind": "valgrind"})
    yield ["Valgrind against `basic`", "processor time", "memory"]
    ratios = []
    for workload in programs(patterns):
        runs = [measure(workload, ours("basic")) for _ in range(3)]
        basic = sorted(runs, key=lambda it: it.processor_time)[1]
        slow = measure(workload, {}, [*VALGRIND, "--log-file=/dev/null"])
        slowdown = slow.processor_time / basic.processor_time
        ratios.append([slowdown, slow.peak_kib / basic.peak_kib])
        yield [workload.name, *(f"{it:.1f}×" for it in ratios[-1])]
    means = (f"{geometric_mean(column):.1f}×" for column in zip(*ratios, strict=True))
    yield ["**geometric mean**", *means]


def sampled(patterns: str) -> Rows:
    require({"valgrind": "valgrind"})
    yield ["`sampled` against `basic`", "instructions", "peak RSS"]
    for workload in programs(patterns):
        plain = count_instructions(workload)
        added = count_instructions(workload, MYMALLOC_CHECK="sampled") / plain - 1
        runs = pairs(workload, "sampled", 5)
        grown = median(it.peak_kib - basic.peak_kib for basic, it in runs) / 1024
        yield [workload.name, f"{added:+.2%}", f"{grown:+.1f} MiB"]


def main() -> None:
    tables: dict[str, Callable[[], Rows]] = {
        "bugs": bugs,
        "sampling": sampling,
        "full": lambda: cost("full", 3, given.workloads),
        "strict": lambda: cost("strict", 1, given.workloads),
        "memcheck": lambda: memcheck(given.workloads),
        "sampled": lambda: sampled(given.workloads),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(tables)}")
    parser.add_argument("--workloads", default="", help="for the last four")
    given = parser.parse_args()
    print_tables(parser, tables, given.tables)


if __name__ == "__main__":
    main()
