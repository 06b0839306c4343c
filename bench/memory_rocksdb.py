"""RocksDB's db_bench: the memory held under a long mixed load, against jemalloc's."""

import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

from catalog import require
from common import MIB, RIVALS, ROOT, Allocator, ProbeFailed, markdown_table, verdict
from held import held_mib

SETTINGS = {
    "benchmarks": "readrandomwriterandom",
    "threads": 16,
    "cache_size": 256 * MIB,
    "value_size_distribution_type": "uniform",
    "value_size_min": 100,
    "value_size_max": 1500,
    "seed": 1,
}
SAMPLES = 300
MOST = 1.05


@dataclass(frozen=True)
class Run:
    held_mib: list[float]
    operations_per_second: int

    def last_tenth(self) -> float:
        """Memtables fill and are flushed, so one sample says little."""
        return mean(self.held_mib[len(self.held_mib) * 9 // 10 :])


def sample(pid: int, seconds: int) -> list[float]:
    """Stops before the load does, after which the database is closed."""
    deadline = time.monotonic() + seconds
    samples: list[float] = []
    while True:
        time.sleep(seconds / SAMPLES)
        try:
            mib = held_mib(pid)
        except ProbeFailed:
            return samples
        if time.monotonic() >= deadline:
            return samples
        samples.append(mib)


def measure(allocator: Allocator, seconds: int) -> Run | None:
    print(f"rocksdb on {allocator.name}\n", end="", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        settings = SETTINGS | {"duration": seconds, "db": Path(folder, "db")}
        with (
            log.open("w") as output,
            subprocess.Popen(
                [
                    "db_bench",
                    *(f"--{name}={value}" for name, value in settings.items()),
                ],
                env=allocator.linked_environment(),
                cwd=ROOT,
                stdout=output,
                stderr=output,
            ) as process,
        ):
            samples = sample(process.pid, seconds)
        said = log.read_text()
    speed = re.search(r"micros/op (\d+) ops/sec", said)
    if process.returncode or not speed or not samples or "cannot be preloaded" in said:
        print(f"db_bench failed under {allocator.name}\n{said}", file=sys.stderr)
        return None
    return Run(samples, int(speed[1]))


def row(name: str, run: Run | None, jemalloc: Run | None) -> list[str]:
    is_judged = name not in RIVALS
    if not run:
        return [name, "failed", *["-"] * 4, verdict(False) if is_judged else "-"]
    figures = (run.last_tenth(), run.held_mib[-1], max(run.held_mib))
    cells = [name, *(f"{mib:.0f}" for mib in figures), f"{run.operations_per_second:,}"]
    if not jemalloc:
        return [*cells, "-", "-"]
    ratio = run.last_tenth() / jemalloc.last_tenth()
    return [*cells, f"{ratio:.2f}", verdict(ratio <= MOST) if is_judged else "-"]


def report(allocators: list[Allocator], seconds: int, jobs: int) -> str:
    require({"db_bench": "rocksdb-tools"})
    with ThreadPoolExecutor(jobs) as pool:
        measured = pool.map(lambda each: measure(each, seconds), allocators)
        runs = {each.name: run for each, run in zip(allocators, measured, strict=True)}
    heading = [f"RocksDB for {seconds} s, MiB held", "last tenth", "last", "most"]
    heading += ["operations/s", "last tenth / jemalloc", f"at most {MOST}"]
    rows = [row(name, run, runs.get("jemalloc")) for name, run in runs.items()]
    return markdown_table([heading, *rows])
