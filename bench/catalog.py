"""The workloads, sized to take about a second each on glibc."""

import shutil
import socket
import sys
from dataclasses import dataclass, field
from fnmatch import fnmatch

from common import BUILD, ROOT, words

INPUTS = ROOT / "bench/workloads"


@dataclass(frozen=True)
class Workload:
    name: str
    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)
    # The programs that it needs, and the Debian package of each.
    packages: dict[str, str] = field(default_factory=dict)


def synthetic(name: str, program: str, *arguments: object) -> Workload:
    return Workload(name, [str(BUILD / "workloads" / program), *map(str, arguments)])


def real(name: str, package: str, *command: object, **environment: str) -> Workload:
    return Workload(name, [*map(str, command)], environment, {str(command[0]): package})


def with_one_and_two_threads(name: str, program: str, *rest: object) -> list[Workload]:
    return [synthetic(f"{name}-{count}t", program, count, *rest) for count in (1, 2)]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def all_workloads() -> list[Workload]:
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
            packages={"redis-server": "redis-server", "redis-benchmark": "redis-tools"},
        ),
        *with_one_and_two_threads("tiny", "tiny", 60_000_000),
        *with_one_and_two_threads("fifo", "batches", 30_000_000, "fifo"),
        *with_one_and_two_threads("lifo", "batches", 30_000_000, "lifo"),
        *with_one_and_two_threads("random-1k", "replace", 5_000_000, 100_000, 1024),
        *with_one_and_two_threads("random-32k", "replace", 3_000_000, 20_000, 32768),
        synthetic("server", "server", 2, 150),
        synthetic("producers", "producers", 1, 5000),
        synthetic("swap", "swap", 2, 5_000_000),
        synthetic("false-sharing", "false_sharing", 2, 800_000),
        synthetic("64-threads", "replace", 64, 500_000, 2000, 1024),
        synthetic("buffers", "buffers", 200),
        synthetic("realloc", "growth", 15),
        synthetic("c++", "containers", 10),
        synthetic("phases", "phases", 16),
        synthetic("startup", "startup", 1000),
    ]


def choose_workloads(patterns: str) -> list[Workload]:
    """A pattern is a name, the part of one before a hyphen, or a glob."""
    workloads = all_workloads()
    chosen: dict[str, Workload] = {}
    for pattern in words(patterns) or ["*"]:
        found = {
            workload.name: workload
            for workload in workloads
            if fnmatch(workload.name, pattern) or fnmatch(workload.name, f"{pattern}-*")
        }
        if not found:
            names = ", ".join(workload.name for workload in workloads)
            sys.exit(f"no workload matches '{pattern}': choose from {names}")
        chosen |= found
    require(dict(need for each in chosen.values() for need in each.packages.items()))
    return list(chosen.values())


def require(packages: dict[str, str]) -> None:
    missing = {name for program, name in packages.items() if not shutil.which(program)}
    if missing:
        sys.exit(f"programs are missing: apt-get install {' '.join(sorted(missing))}")
