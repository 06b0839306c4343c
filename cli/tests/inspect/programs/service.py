"""Two threads that leak, among others that do not. With `wait` it stays until its input ends."""

import json
import os
import sys
import threading

kept = []


class Sessions:
    def remember(self, number):
        kept.append(bytearray(3 << 20))  # 3 MiB
        return number


def größe(depth):
    if depth:
        return größe(depth - 1)
    kept.append(json.loads('"' + "x" * (1 << 20) + '"'))  # 1 MiB


def serve():
    sorted(range(4), key=Sessions().remember)


def recurse():
    for _ in range(4):
        größe(300)


def churn():
    for number in range(40):
        exec(compile("bytearray(1 << 20)", f"made_{number}.py", "exec"), {})  # noqa: S102


def run():
    threads = [threading.Thread(target=job) for job in (serve, recurse, churn)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


if "pools" in sys.argv:
    kept = [bytes(400) for _ in range(200_000)]
else:
    run()
if "wait" in sys.argv:
    print("ready", flush=True)
    sys.stdin.read()
os._exit(0)
