"""Measures memory in scenarios, in real servers and in seeded programs."""

import argparse
import sys
from collections.abc import Callable

import memory_bounds
import memory_cliffs
import memory_redis
import memory_rocksdb
import memory_scenarios
import memory_services
from common import add_allocator_options, choose_allocators, positive, words
from held import SEES_HIDDEN

# RocksDB takes long, so it runs only when it is named.
DEFAULT_PARTS = ("scenarios", "bounds", "redis", "services", "cliffs")


def seed_list(text: str) -> list[int]:
    """Reads seeds and ranges, such as 1-30,47."""
    seeds: set[int] = set()
    for word in words(text):
        first, _, last = word.partition("-")
        seeds.update(range(int(first), int(last or first) + 1))
    if not seeds or 0 in seeds:
        raise ValueError
    return sorted(seeds)


def main() -> None:
    parts: dict[str, Callable[[], str]] = {
        "scenarios": lambda: memory_scenarios.report(entrants),
        "bounds": lambda: memory_bounds.report(entrants),
        "redis": lambda: memory_redis.report(entrants),
        "services": lambda: memory_services.report(entrants, given.seeds, given.jobs),
        "cliffs": lambda: memory_cliffs.report(entrants, given.seeds, given.dimensions),
        "rocksdb": lambda: memory_rocksdb.report(entrants, given.duration, given.jobs),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    add_allocator_options(parser)
    parser.add_argument("--seeds", type=seed_list, default="1-12")
    parser.add_argument("--jobs", type=positive, default=3, help="servers at once")
    parser.add_argument(
        "--duration", type=positive, default=600, help="RocksDB's, in s"
    )
    parser.add_argument(
        "--dimensions",
        type=memory_cliffs.dimension_list,
        default=",".join(memory_cliffs.DIMENSIONS),
        help="for cliffs: some of %(default)s, or none",
    )
    given = parser.parse_args()
    if not parts.keys() >= set(given.parts):
        parser.error(f"choose from {', '.join(parts)}")
    entrants = choose_allocators(given.allocators, given.extra)
    if not SEES_HIDDEN:
        print("only root sees what huge pages hide: counting RSS", file=sys.stderr)
    for name in given.parts or DEFAULT_PARTS:
        print(parts[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
