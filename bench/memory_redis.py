"""Redis as a full cache whose values keep growing, so that old sizes leave holes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from catalog import require
from common import RIVALS, ROOT, Allocator, markdown_table, verdict
from held import held_mib

VALUE_SIZES = [100 << doublings for doublings in range(6)]
BYTES_PER_SIZE = 300_000_000
KEYS = 100_000_000
SETTINGS = {"maxmemory": "200mb", "maxmemory-policy": "allkeys-random", "save": ""}
MOST = 0.80


@contextmanager
def server(allocator: Allocator, socket: Path) -> Iterator[int]:
    """Gives the process id of a server that listens on `socket` alone."""
    command = ["redis-server"]
    place = {"port": 0, "unixsocket": socket, "dir": socket.parent}
    for name, value in {**SETTINGS, **place}.items():
        command += [f"--{name}", str(value)]
    with subprocess.Popen(
        command,
        env=allocator.linked_environment(),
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


def peak_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def write_values(socket: Path, size: int) -> None:
    load = ["redis-benchmark", "-s", socket, "-t", "set", "-d", size, "-r", KEYS]
    load += ["-n", BYTES_PER_SIZE // size, "-c", 4, "-P", 100, "-q"]
    Allocator("the clients' own malloc", None).run(load)


def measure(allocator: Allocator) -> list[float]:
    """MiB held after each size, and then the peak RSS."""
    print(f"redis on {allocator.name}", file=sys.stderr)
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder, "socket")
        with server(allocator, socket) as pid:
            for size in VALUE_SIZES:
                write_values(socket, size)
                figures.append(held_mib(pid))
            return [*figures, peak_mib(pid)]


def report(allocators: list[Allocator]) -> str:
    require({"redis-server": "redis-server", "redis-benchmark": "redis-tools"})
    results = {allocator.name: measure(allocator) for allocator in allocators}
    at_end = {name: figures[-2] for name, figures in results.items()}
    heading = ["Redis, MiB held", *(f"{size:,} B" for size in VALUE_SIZES), "peak RSS"]
    rows = [[*heading, "end / glibc", f"at most {MOST:.2f}"]]
    for name, figures in results.items():
        judged = ["-", "-"]
        if "glibc" in results:
            ratio = at_end[name] / at_end["glibc"]
            judged = [f"{ratio:.2f}", "-" if name in RIVALS else verdict(ratio <= MOST)]
        rows.append([name, *(f"{figure:.0f}" for figure in figures), *judged])
    return markdown_table(rows)
