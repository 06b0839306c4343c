"""What each checker catches, and what MYMALLOC_CHECK costs."""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean, quantiles

from catalog import Workload, choose_workloads, require, require_programs
from common import BUILD, LIBRARY, ROOT, print_tables

PROBE = BUILD / "probes/bug"
SIZES = (1, 100, 128, 5000, 100_000, 40_000_000)
KINDS = {
    "write-1-past": "write of 1 byte past the end",
    "write-32-past": "write of 32 bytes past the end",
    "write-1-before": "write of 1 byte before the start",
    "read-1-past": "read of the byte past the end",
    "read-16-past": "read of the 16th byte past the end",
    "write-after-free": "write after free",
    "read-after-free": "read after free",
    "double-free": "double free",
    "mismatch": "`new[]` with `free`",
    "uninitialised": "branch on an unwritten byte",
}
VALGRIND = ["valgrind", "-q", "--error-exitcode=99"]
# Their work is done by other processes, which Valgrind would have to follow.
INDIRECT = ("g++", "redis")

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
    checkers: dict[str, tuple[list[str], dict[str, str], int]] = {
        "glibc": ([], {}, 1),
        "`MALLOC_CHECK_=3`": ([], debug, 1),
        "`basic`": ([], ours("basic"), 1),
        "`full`": ([], ours("full"), 1),
        "`full`, no guard pages left": ([], ours("full"), 10_000),
        "Valgrind": (VALGRIND, {}, 1),
    }
    yield [f"sizes reported, of {len(SIZES)}", *checkers]
    for kind, title in KINDS.items():
        row = [title]
        for prefix, variables, kept in checkers.values():
            runs = [
                run([*prefix, PROBE, kind, n, kept, 1], variables) for n in SIZES
            ]
            # A bare crash explains nothing.
            row.append(str(sum(bool(it.returncode and it.stderr) for it in runs)))
        yield row


def sampling() -> Rows:
    yield ["times until `sampled` catches it", "in half the runs", "in 95%"]
    for kind in ("read-after-free", "write-1-past", "read-16-past"):
        command = [PROBE, kind, 100, 100_000, 1_000_000]
        times = [len(run(command, ours("sampled")).stdout) for _ in range(200)]
        cuts = quantiles(times, n=20)
        yield [KINDS[kind], f"{cuts[9]:,.0f}", f"{cuts[18]:,.0f}"]


def measure(
    workload: Workload, variables: dict[str, str], prefix: Sequence[str] = ()
) -> tuple[float, int, bytes]:
    """Seconds, peak RSS and output."""
    environment = {"PATH": os.environ["PATH"], **workload.environment, **variables}
    with tempfile.TemporaryFile() as output:
        start = time.monotonic()
        command = [*prefix, *workload.command]
        child = subprocess.Popen(command, env=environment, stdout=output, cwd=ROOT)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.monotonic() - start
        if status != 0:
            raise SystemExit(f"{workload.name} failed with {variables or prefix}")
        output.seek(0)
        return seconds, usage.ru_maxrss, output.read()


def full(patterns: str) -> Rows:
    workloads = choose_workloads(patterns or "real")
    require_programs(workloads)
    yield ["against `basic`", "`full`: time", "memory", "output", "Valgrind: time"]
    ratios = []
    for workload in workloads:
        modes = ("basic", "full") * 3
        runs = [measure(workload, ours(mode)) for mode in modes]
        basic, checked = sorted(runs[0::2])[1], sorted(runs[1::2])[1]
        ratios.append((checked[0] / basic[0], checked[1] / basic[1]))
        output = "same" if checked[2] == basic[2] else "DIFFERS"
        if len({it[2] for it in runs[0::2]}) > 1:
            output = "has timings"
        rival = "-"
        if workload.name not in INDIRECT:
            slow = measure(workload, {}, ["valgrind", "--log-file=/dev/null"])
            rival = f"{slow[0] / basic[0]:.0f}×"
        yield [workload.name, *(f"{it:.1f}×" for it in ratios[-1]), output, rival]
    means = (f"{geometric_mean(column):.1f}×" for column in zip(*ratios, strict=True))
    yield ["**geometric mean**", *means, "", ""]


def instructions(workload: Workload, variables: dict[str, str]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        counter = [
            "valgrind",
            "--tool=cachegrind",
            "--cache-sim=no",
            "--trace-children=yes",
        ]
        files = [f"--cachegrind-out-file={folder}/%p", "--log-file=/dev/null"]
        measure(workload, variables, [*counter, *files])
        texts = (path.read_text() for path in Path(folder).iterdir())
        return sum(int(text.rpartition("summary:")[2]) for text in texts)


def sampled(patterns: str) -> Rows:
    workloads = [
        it for it in choose_workloads(patterns or "real") if it.name != "redis"
    ]
    require_programs(workloads)
    yield ["`sampled` against `basic`", "instructions", "peak RSS"]
    for workload in workloads:
        modes = [ours(mode, PERL_HASH_SEED="0") for mode in ("basic", "sampled")]
        counts = [instructions(workload, mode) for mode in modes]
        peaks = [measure(workload, mode)[1] for mode in modes]
        added = (peaks[1] - peaks[0]) / 1024
        yield [workload.name, f"{counts[1] / counts[0] - 1:+.2%}", f"{added:+.1f} MiB"]


def main() -> None:
    tables: dict[str, Callable[[], Rows]] = {
        "bugs": bugs,
        "sampling": sampling,
        "full": lambda: full(given.workloads),
        "sampled": lambda: sampled(given.workloads),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(tables)}")
    parser.add_argument("--workloads", default="", help="for full and sampled")
    given = parser.parse_args()
    print_tables(parser, tables, given.tables)


if __name__ == "__main__":
    main()
