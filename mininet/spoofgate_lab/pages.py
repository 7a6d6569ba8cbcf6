"""Brings each daemon's web page to the user's loopback, with no route out of the lab.

The listeners are made before the lab is sealed, and inherited by it. What they accept is relayed
to one daemon's API, so connections lead only inward.
"""

import contextlib
import json
import os
import socket
import threading
from collections.abc import Mapping

from .plan import Plan
from .routers import Daemon
from .seal import socket_in
from .traffic import background

FIRST_PORT = 8480
API = ("127.0.0.1", 8479)
# For each daemon. Further connections wait.
MAX_CONNECTIONS = 64
HANDED_OVER = "SPOOFGATE_LAB_LISTENERS"


def listen(plan: Plan) -> list[int]:
    """Makes a listener for each daemon, and returns the descriptors that the sealed lab must inherit."""
    names = [name for a in plan.ases.values() for name in [*a.uplinks, *([a.guard.name] if a.guard else [])]]
    descriptors = {}
    for port, name in enumerate(names, FIRST_PORT):
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError:
            listener = socket.create_server(("127.0.0.1", 0))
        descriptors[name] = listener.detach()
    os.environ[HANDED_OVER] = json.dumps(descriptors)
    return list(descriptors.values())


def inherit() -> dict[str, socket.socket]:
    """Takes the listeners over, and keeps them from the lab's other processes."""
    listeners = {name: socket.socket(fileno=fd) for name, fd in json.loads(os.environ.pop(HANDED_OVER, "{}")).items()}
    for listener in listeners.values():
        listener.set_inheritable(False)
    return listeners


def serve(listeners: Mapping[str, socket.socket], daemons: Mapping[str, Daemon]) -> dict[str, str]:
    """Starts relaying, and returns the URLs by daemon."""
    for name, listener in listeners.items():
        threading.Thread(target=_accept, args=(listener, daemons[name].pid), daemon=True).start()
    return {name: f"http://127.0.0.1:{listener.getsockname()[1]}/" for name, listener in listeners.items()}


def _accept(listener: socket.socket, pid: int) -> None:
    room = threading.Semaphore(MAX_CONNECTIONS)

    def relay(client: socket.socket) -> None:
        # If the daemon is away, the client sees its connection close.
        with contextlib.suppress(OSError), client, socket_in(pid, socket.AF_INET, socket.SOCK_STREAM) as daemon:
            daemon.connect(API)
            requests = background(lambda: _copy(client, daemon, socket.SHUT_WR))
            _copy(daemon, client, socket.SHUT_RDWR)
            requests.join()
        room.release()

    while room.acquire():
        threading.Thread(target=relay, args=(listener.accept()[0],), daemon=True).start()


def _copy(source: socket.socket, sink: socket.socket, then_shut: int) -> None:
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(then_shut)
