"""Encodes, decodes and regroups JSON records, keeping the latest few pages alive."""

import json
from collections import defaultdict, deque
from typing import Any

PAGES = 12
PAGE_LENGTH = 4000


def record(number: int) -> dict[str, Any]:
    return {
        "id": number,
        "name": f"user-{number * 7919 % 100003}",
        "note": "x" * (number % 200),
        "tags": [f"tag-{(number + i) % 97}" for i in range(number % 6)],
        "address": {"city": f"city-{number % 311}", "position": [number, -number]},
    }


def main() -> None:
    recent: deque[dict[str, list[Any]]] = deque(maxlen=8)
    for page in range(PAGES):
        records = [record(page * PAGE_LENGTH + i) for i in range(PAGE_LENGTH)]
        decoded = json.loads(json.dumps(records))
        assert decoded == records
        by_city = defaultdict(list)
        for item in decoded:
            by_city[item["address"]["city"]].append(item)
        recent.append(by_city)
    print(sum(map(len, recent)))


main()
