"""A BGP neighbour played by benchtool, which feeds a table or counts what it hears."""

import contextlib
import json
import subprocess
from typing import Any

from .. import LabError
from ..seal import inside
from .harness import TOOL
from .measure import PATIENCE
from .testbed import HOLD_SECONDS, Testbed


class Peer:
    """Runs on a bare node. With prefixes it loads the table, or that many of its routes unless it is 0.

    Times are those of time.monotonic. Once a session has lapsed, every call fails.
    """

    def __init__(self, bed: Testbed, node: str, router: str, prefixes: int | None = None,
                 hold: int = HOLD_SECONDS) -> None:
        self.node, self.router = node, bed.plan.ases[node].neighbors[router]
        command: list[object] = [TOOL, "peer", f"--asn={bed.plan.ases[node].asn}", f"--hold={hold}s"]
        for v in bed.plan.versions:
            command += [f"--local={self.router.local.ip(v)}", f"--remote={self.router.remote.ip(v)}"]
        if prefixes is not None:
            command += ["--feed", f"--prefixes={prefixes}", *(f"--table={path}" for path in bed.setup.tables)]
        command += ["--legacy-upstream"] if bed.setup.legacy_upstream else []
        with inside(bed.pid(node)):
            self.process = subprocess.Popen([str(word) for word in command], text=True, stdin=subprocess.PIPE,
                                            stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        self.table: dict[str, int] = self._answer()
        self.size = self.table["ipv4"] + self.table["ipv6"]

    def __enter__(self) -> "Peer":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def _answer(self) -> Any:
        assert self.process.stdout and self.process.stderr
        line = self.process.stdout.readline()
        if not line:
            raise LabError(f"{self.node}: {self.process.stderr.read().strip().removeprefix('benchtool: ')}")
        return json.loads(line)

    def order(self, do: str, **terms: object) -> Any:
        """benchtool/orders.go lists them."""
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):  # its last words follow
            print(json.dumps({"do": do} | terms), file=self.process.stdin, flush=True)
        return self._answer()

    def prepare(self, first: int = 0, count: int | None = None, edition: int = 0, end: bool = True) -> None:
        """Encodes routes for send, by default all and then End-of-RIB. Each edition has other marks."""
        self.order("prepare", first=first, count=self.size - first if count is None else count, edition=edition,
                   end=end)

    def send(self) -> float:
        """Returns at once, with the time of the first UPDATE."""
        return float(self.order("send")["at"])

    def start(self) -> float:
        """Connects, and sends all its routes, if any."""
        self.prepare()
        self.order("connect")
        return self.send()

    def holds(self, count: int, edition: int | None = None) -> float:
        """Waits until it holds exactly this many of the fed routes, and returns since when it has."""
        return float(self.order("await", count=count, edition=edition, seconds=PATIENCE)["at"])

    def demand_marks(self, kind: str, count: int, key: str = "") -> None:
        """Checks the chain value on each route. key is the content of the router's key file."""
        found = self.order("marks", asn=self.router.asn, key=key.strip())["marks"]
        if found != {kind: count}:
            raise LabError(f"{self.node} should hold {count} routes whose marks are {kind}, but holds {found}")
