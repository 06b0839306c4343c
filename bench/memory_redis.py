"""Redis as a full cache whose values keep growing, so that old sizes leave holes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from catalog import require
from common import RIVALS, ROOT, Allocator, markdown_table, verdict

VALUE_SIZES = [100 << doublings for doublings in range(6)]
BYTES_PER_SIZE = 300_000_000
KEYS = 100_000_000
SETTINGS = {"maxmemory": "200mb", "maxmemory-policy": "allkeys-random", "save": ""}


@contextmanager
def server(allocator: Allocator, socket: Path) -> Iterator[int]:
    """Gives the process id of a server that listens on `socket` alone."""
    command = ["redis-server"]
    place = {"port": 0, "unixsocket": socket, "dir": socket.parent}
    for name, value in {**SETTINGS, **place}.items():
        command += [f"--{name}", str(value)]
    environment = allocator.environment()
    # Debian's server links to jemalloc, so glibc too has to be put first.
    environment["LD_PRELOAD"] = environment["LD_PRELOAD"] or "libc.so.6"
    with subprocess.Popen(
        command,
        env=environment,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            log = ""
            for line in process.stdout or []:
                log += line
                if "ready to accept" in line.lower():
                    break
            if "ready to accept" not in log.lower() or "cannot be preloaded" in log:
                sys.exit(f"redis-server did not start under {allocator.name}\n{log}")
            yield process.pid
        finally:
            process.kill()


def status_mib(pid: int, field: str) -> float:
    return (
        int(Path(f"/proc/{pid}/status").read_text().split(field)[1].split()[0]) / 1024
    )


def write_values(socket: Path, size: int) -> None:
    load = ["redis-benchmark", "-s", socket, "-t", "set", "-d", size, "-r", KEYS]
    load += ["-n", BYTES_PER_SIZE // size, "-c", 4, "-P", 100, "-q"]
    Allocator("the clients' own malloc", None).run(load)


def measure(allocator: Allocator) -> list[float]:
    """MiB resident after each size, and then at the peak."""
    print(f"redis on {allocator.name}", file=sys.stderr)
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder, "socket")
        with server(allocator, socket) as pid:
            for size in VALUE_SIZES:
                write_values(socket, size)
                figures.append(status_mib(pid, "VmRSS:"))
            return [*figures, status_mib(pid, "VmHWM:")]


def report(allocators: list[Allocator]) -> str:
    require({"redis-server": "redis-server", "redis-benchmark": "redis-tools"})
    results = {allocator.name: measure(allocator) for allocator in allocators}
    at_end = {name: figures[-2] for name, figures in results.items()}
    heading = ["Redis, MiB resident", *(f"{size:,} B" for size in VALUE_SIZES), "peak"]
    rows = [[*heading, "ends at or below glibc"]]
    for name, figures in results.items():
        is_judged = name not in RIVALS and "glibc" in results
        result = verdict(at_end[name] <= at_end["glibc"]) if is_judged else "-"
        rows.append([name, *(f"{figure:.0f}" for figure in figures), result])
    return markdown_table(rows)
