"""The workloads, sized to take about a second each on a typical allocator."""

import os
import resource
import shutil
import socket
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from functools import cache

from common import BUILD, GLIBC, MIB, ROOT, Allocator, words

INPUTS = ROOT / "bench/workloads"
GENERATED = BUILD / "inputs"
# It drives a server, and is no part of what is measured.
CLIENT = "redis-benchmark"


@dataclass(frozen=True)
class Workload:
    name: str
    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)
    # The programs that it needs, and the Debian package of each.
    packages: dict[str, str] = field(default_factory=dict)
    # If it is threaded: a command for so many threads.
    with_threads: Callable[[int], list[str]] | None = None
    # Whether every run prints the same, so that each allocator's output can be checked.
    has_fixed_output: bool = False

    def run(self, allocator: Allocator, tool: Sequence[str] = ()) -> str:
        """Gives its output. The tool itself runs on glibc."""
        variables = allocator.environment() | self.environment
        assignments = [f"{name}={value}" for name, value in variables.items()]
        return replace(GLIBC, name=allocator.name).run(
            [*tool, "env", *assignments, *self.command]
        )

    def usage(self, allocator: Allocator) -> resource.struct_rusage | None:
        """Of one run, unless that fails."""
        variables = allocator.environment() | self.environment
        with subprocess.Popen(
            self.command, env=variables, cwd=ROOT, stdout=subprocess.DEVNULL
        ) as child:
            _, status, usage = os.wait4(child.pid, 0)
        return None if status else usage


def built(program: str, *arguments: object) -> list[str]:
    return [str(BUILD / "workloads" / program), *map(str, arguments)]


def synthetic(name: str, program: str, *arguments: object) -> Workload:
    return Workload(name, built(program, *arguments))


def threaded(
    name: str,
    program: str,
    lanes: int,
    work: int,
    *rest: object,
    lane_threads: int = 1,
    crowded_rest: Sequence[object] = (),
) -> Workload:
    """`crowded_rest` replaces `rest` where 64 threads would need too much memory."""

    def with_threads(count: int) -> list[str]:
        arguments = crowded_rest or rest
        return built(program, count // lane_threads, work, *arguments)

    is_threaded = lanes * lane_threads > 1
    command = built(program, lanes, work, *rest)
    return Workload(name, command, with_threads=with_threads if is_threaded else None)


def with_one_and_two_threads(
    name: str,
    program: str,
    work: int,
    *rest: object,
    crowded_rest: Sequence[object] = (),
) -> list[Workload]:
    return [
        threaded(f"{name}-{n}t", program, n, work, *rest, crowded_rest=crowded_rest)
        for n in (1, 2)
    ]


def real(name: str, package: str, *command: object, **environment: str) -> Workload:
    packages = {str(command[0]): package} if package else {}
    return Workload(
        name, [*map(str, command)], environment, packages, has_fixed_output=True
    )


def real_threaded(
    name: str, package: str, command: Callable[[int, int], list[str]], work: int
) -> Workload:
    """`command` takes the number of threads and the work of each."""
    workload = real(name, package, *command(2, work))
    return replace(workload, with_threads=lambda count: command(count, work))


def unchecked(workload: Workload) -> Workload:
    return replace(workload, has_fixed_output=False)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def core_programs() -> list[Workload]:
    python = ["/usr/bin/python3", INPUTS / "records.py"]
    compiler = ["g++", "-O1", "-S", "-o", "-", INPUTS / "containers.cpp"]
    sqlite = ["sqlite3", "-bail", ":memory:", f".read '{INPUTS / 'orders.sql'}'"]
    return [
        real("lua", "lua5.4", "lua5.4", INPUTS / "tables.lua"),
        real("python", "python3", *python, PYTHONMALLOC="malloc", PYTHONHASHSEED="0"),
        real("z3", "z3", "z3", INPUTS / "circuits.smt2"),
        real("g++", "g++", *compiler),
        real("sqlite", "sqlite3", *sqlite),
        real("jq", "jq", "jq", "-n", "-f", INPUTS / "events.jq"),
        Workload(
            "redis",
            [str(INPUTS / "redis.sh"), str(free_port()), "100000"],
            packages={"redis-server": "redis-server", CLIENT: "redis-tools"},
        ),
    ]


def further_programs() -> list[Workload]:
    def perl(threads: int, requests: int) -> list[str]:
        return ["perl", str(INPUTS / "sessions.pl"), str(threads), str(requests)]

    def rocksdb(threads: int, operations: int) -> list[str]:
        cache = [f"-cache_size={16 * MIB}", "-value_bytes=512"]
        work = [f"-threads={threads}", f"-ops_per_thread={operations}"]
        return ["cache_bench", *cache, *work]

    def tokio(threads: int, requests: int) -> list[str]:
        return built("service", threads, requests)

    linker = ["ld.lld", "--threads=2", "-shared", "--gc-sections", "-o", "-"]
    yosys = ["yosys", "-q", "-p", "synth -top filter -noabc", INPUTS / "filter.v"]
    return [
        real("ruby", "ruby", "ruby", INPUTS / "documents.rb"),
        # These print nothing, or timings.
        unchecked(real("yosys", "yosys", *yosys)),
        unchecked(real_threaded("perl", "perl", perl, 30_000)),
        unchecked(real_threaded("rocksdb", "rocksdb-tools", rocksdb, 300_000)),
        real(
            "xmllint",
            "libxml2-utils",
            "xmllint",
            "--nonet",
            "--c14n",
            GENERATED / "catalog.xml",
        ),
        real("ldns", "ldnsutils", "ldns-read-zone", "-z", GENERATED / "example.zone"),
        real("lld", "lld", *linker, "--whole-archive", GENERATED / "objects.a"),
        real_threaded("tokio", "", tokio, 25_000),
    ]


def core_patterns() -> list[Workload]:
    both = with_one_and_two_threads
    fewer = (2000, 32768)
    fewer_small = (5000, 1024)
    return [
        *both("tiny", "tiny", 60_000_000),
        *both("fifo", "batches", 30_000_000, "fifo"),
        *both("lifo", "batches", 30_000_000, "lifo"),
        *both(
            "random-1k", "replace", 5_000_000, 100_000, 1024, crowded_rest=fewer_small
        ),
        *both("random-32k", "replace", 3_000_000, 20_000, 32768, crowded_rest=fewer),
        threaded("server", "server", 2, 150, 10_000, 50_000),
        threaded("producers", "producers", 1, 5000, lane_threads=2),
        threaded("swap", "swap", 2, 5_000_000),
        threaded("false-sharing", "false_sharing", 2, 800_000),
        threaded("64-threads", "replace", 64, 500_000, 2000, 1024),
        synthetic("buffers", "buffers", 200),
        synthetic("realloc", "growth", 15),
        synthetic("c++", "containers", 10),
        synthetic("phases", "phases", 16),
        synthetic("startup", "startup", 1000),
    ]


def every_size_and_call() -> list[Workload]:
    both = with_one_and_two_threads
    tensors = (4, 1024, 6)
    return [
        *both("heads", "large", 1_000_000, 8, 128, 4, 4),
        *both("doubling", "responses", 80_000),
        *both("strings", "strings", 2_000_000),
        *both("aligned-large", "other_calls", 1_000_000, 64, "aligned_alloc"),
        *both("aligned-small", "other_calls", 20_000_000, 1000, "posix_memalign"),
        *both("calloc", "other_calls", 10_000_000, 1000, "calloc"),
        *both("usable-size", "other_calls", 20_000_000, 1000, "malloc_usable_size"),
        *both("tasks", "tasks", 6000),
        *both("tensors", "large", 250, *tensors, 65536, crowded_rest=(*tensors, 4)),
        *both("held-6g", "held", 30_000_000, 6),
        *both("held-60g", "held", 30_000_000, 60),
    ]


def small_objects() -> list[Workload]:
    return [
        *(
            threaded(f"batch-{length}", "equal_batches", 1, 60_000_000, length)
            for length in (25, 100, 400, 1600)
        ),
        threaded("exchange", "exchange", 2, 8_000_000, 2000, "skewed"),
    ]


def handing_on_and_growing() -> list[Workload]:
    return [
        threaded(
            "handoff",
            "exchange",
            2,
            3_000_000,
            2000,
            "uniform",
            crowded_rest=(500, "uniform"),
        ),
        threaded("inherit", "server", 2, 4000, 1000, 2000),
        *with_one_and_two_threads("sparse-doubling", "sparse_doubling", 5000),
    ]


@cache
def groups() -> dict[str, list[Workload]]:
    """`core` never changes, so that its mean compares with that of any release."""
    programs = core_programs()
    return {
        "real": programs + further_programs(),
        "core": programs + core_patterns(),
        "calls": every_size_and_call(),
        "small": small_objects(),
        "moves": handing_on_and_growing(),
    }


def real_among(names: Iterable[str]) -> list[str]:
    programs = {workload.name for workload in groups()["real"]}
    return [name for name in names if name in programs]


def choose_workloads(patterns: str) -> list[Workload]:
    """A pattern is a group, a name, the part of one before a hyphen, or a glob."""
    known = {each.name: each for group in groups().values() for each in group}
    chosen: dict[str, Workload] = {}
    for pattern in words(patterns) or ["*"]:
        found = groups().get(pattern) or [
            workload
            for name, workload in known.items()
            if fnmatch(name, pattern) or fnmatch(name, f"{pattern}-*")
        ]
        if not found:
            names = ", ".join([*groups(), *known])
            sys.exit(f"no workload matches '{pattern}': choose from {names}")
        chosen |= {workload.name: workload for workload in found}
    return list(chosen.values())


def require_programs(workloads: list[Workload]) -> None:
    require(dict(need for each in workloads for need in each.packages.items()))


def require(packages: dict[str, str]) -> None:
    missing = {name for program, name in packages.items() if not shutil.which(program)}
    if missing:
        sys.exit(f"programs are missing: apt-get install {' '.join(sorted(missing))}")
