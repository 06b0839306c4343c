"""Measures memory in scenarios, in a Redis cache and in seeded services."""

import argparse
from collections.abc import Callable

import memory_redis
import memory_scenarios
import memory_services
from common import add_allocator_options, choose_allocators, positive


def main() -> None:
    parts: dict[str, Callable[[], str]] = {
        "scenarios": lambda: memory_scenarios.report(allocators),
        "redis": lambda: memory_redis.report(allocators),
        "services": lambda: memory_services.report(allocators, given.seeds, given.jobs),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    add_allocator_options(parser)
    parser.add_argument("--seeds", type=memory_services.seed_list, default="1-12")
    parser.add_argument("--jobs", type=positive, default=3, help="services at once")
    given = parser.parse_args()
    if not parts.keys() >= set(given.parts):
        parser.error(f"choose from {', '.join(parts)}")
    allocators = choose_allocators(given.allocators, given.extra)
    for name in given.parts or parts:
        print(parts[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
