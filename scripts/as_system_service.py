"""Runs a command under the system-call filter of Debian's redis-server.service and many other units.

usage: as_system_service.py COMMAND...
       as_system_service.py --list

Any call that the filter does not allow kills the process. Needs systemd and libseccomp2.
"""

import ctypes
import os
import subprocess
import sys

KILL_PROCESS, ALLOW = ctypes.c_uint32(0x80000000), ctypes.c_uint32(0x7FFF0000)


def allowed_calls() -> set[str]:
    listing = subprocess.check_output(
        ["systemd-analyze", "syscall-filter"], text=True, stderr=subprocess.DEVNULL
    )
    groups: dict[str, list[str]] = {}
    members: list[str] = []
    for line in listing.splitlines():
        if line.startswith("@"):
            members = groups[line.strip()] = []
        elif line.strip() and "#" not in line:
            members.append(line.strip())

    def calls(name: str) -> set[str]:
        return set().union(*map(calls, groups[name])) if name in groups else {name}

    return calls("@system-service") - calls("@privileged") - calls("@resources")


def install(calls: set[str]) -> None:
    seccomp = ctypes.CDLL("libseccomp.so.2")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(seccomp.seccomp_init(KILL_PROCESS))
    for name in calls:
        # Other architectures' calls have negative numbers.
        if (number := seccomp.seccomp_syscall_resolve_name(name.encode())) >= 0:
            seccomp.seccomp_rule_add(rules, ALLOW, number, 0)
    if seccomp.seccomp_load(rules) != 0:
        sys.exit("the filter cannot be installed")


if sys.argv[1:] == ["--list"]:
    print("\n".join(sorted(allowed_calls())))
else:
    install(allowed_calls())
    os.execvp(sys.argv[1], sys.argv[1:])
