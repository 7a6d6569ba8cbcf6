"""The namespaces that keep the lab's packets in and let nothing outlive it."""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Collection, Iterator
from pathlib import Path

from . import LabError

# On a tmpfs of the lab's own, so it vanishes with the lab.
WORK = Path("/run/lab")
# The lab's own network namespace, which holds the switches.
NETNS = Path("/run/switches.netns")
CLONE_NEWNET = 0x40000000
LIBC = ctypes.CDLL(None, use_errno=True)


def run(*command: object) -> str:
    """Runs a command and returns its output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode != 0:
        raise LabError(f"{' '.join(words)}: {(done.stderr or done.stdout).strip()}")
    return done.stdout


def relaunch(arguments: list[str], descriptors: Collection[int] = ()) -> int:
    """Runs the lab again, as root and in new namespaces, and returns its exit status.

    Only root can hand descriptors on, since sudo closes them.
    """
    unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    return as_root(["--sealed", *arguments], unshare, descriptors)


def as_root(arguments: list[str], wrapper: Collection[str] = (), descriptors: Collection[int] = ()) -> int:
    """Runs the lab again as root, and returns its exit status."""
    # If this process dies, so does unshare, then the lab's first process, then all of the lab.
    command = ["setpriv", "--pdeathsig", "KILL", *wrapper, sys.executable, "-B", os.path.abspath(sys.argv[0]),
               *arguments]
    if os.geteuid() != 0:
        print("lab: making namespaces needs root; using sudo", file=sys.stderr)
        command.insert(0, "sudo")
    try:
        child = subprocess.Popen(command, pass_fds=descriptors)
    except FileNotFoundError as missing:
        raise LabError(f"{missing.filename} is not installed; run the lab as root after `make deps`") from None
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the lab hears Ctrl-C itself
    return child.wait()


def furnish() -> None:
    """Prepares the new namespaces, after making sure that they are new."""
    if os.getpid() != 1 or any(Path("/proc/net/route").read_text().splitlines()[1:]):
        raise LabError("--sealed is for the lab's own use")
    run("mount", "-t", "sysfs", "sysfs", "/sys")
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    WORK.mkdir()
    NETNS.touch()
    run("mount", "--bind", "/proc/1/ns/net", NETNS)
    run("ip", "link", "set", "lo", "up")
    # Only Open vSwitch may act on what the switch ports receive.
    sysctl({"ipv4/ip_forward": 0, "ipv6/conf/all/disable_ipv6": 1, "ipv6/conf/default/disable_ipv6": 1})
    os.environ.update({f"OVS_{kind}DIR": str(WORK) for kind in ("RUN", "DB", "LOG", "SYSCONF")})


def sysctl(values: dict[str, int]) -> None:
    """Sets values under net. in the calling thread's network namespace."""
    for name, value in values.items():
        Path("/proc/sys/net", name).write_text(str(value))


@contextlib.contextmanager
def inside(pid: int) -> Iterator[None]:
    """Moves the calling thread into a process's network namespace. Sockets made there stay there."""
    def enter(process: int) -> None:
        with open(f"/proc/{process}/ns/net") as namespace:
            if LIBC.setns(namespace.fileno(), CLONE_NEWNET) != 0:
                raise OSError(ctypes.get_errno(), "setns")

    with open("/proc/thread-self/ns/net") as home:
        enter(pid)
        try:
            yield
        finally:
            LIBC.setns(home.fileno(), CLONE_NEWNET)


def socket_in(pid: int, family: int, kind: int, protocol: int = 0) -> socket.socket:
    with inside(pid):
        return socket.socket(family, kind, protocol)
