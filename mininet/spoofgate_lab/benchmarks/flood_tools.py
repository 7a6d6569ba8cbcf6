"""The flood, the transfer beside it, and the nftables baseline."""

import contextlib
import json
import re
import socket
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .. import LabError
from ..seal import WORK, inside, run, socket_in
from ..traffic import background
from .harness import TOOL, Figures
from .testbed import Testbed


@dataclass(frozen=True)
class Cable:
    """A veth pair from a node to the switches' namespace."""
    node: str
    near: str
    mac: str


def spare_cable(bed: Testbed, node: str, name: str) -> Cable:
    """Lays a cable that no switch reads. Its frames are for nobody, so what is not filtered is dropped at once."""
    run("ip", "link", "add", name, "up", "type", "veth", "peer", "name", f"to-{name}", "netns", bed.pid(node))
    bed.run_on(node, "ip", "link", "set", f"to-{name}", "up")
    return Cable(node, f"to-{name}", "00:00:5e:00:53:01")


@contextlib.contextmanager
def flooding(bed: Testbed, cable: Cable, to: str, seconds: float, bursts: bool = False) -> Iterator[Figures]:
    """Floods for so long, while the block runs. After it, the figures hold 'offered' and 'seconds'."""
    command = [TOOL, "flood", f"--interface={cable.near}", f"--mac={cable.mac}", f"--to={to}", f"--for={seconds}s",
               f"--bursts={bursts}"]
    with inside(bed.pid(cable.node)):
        process = subprocess.Popen([str(word) for word in command], text=True, stdin=subprocess.DEVNULL,
                                   stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    figures: Figures = {}
    yield figures
    out, complaint = process.communicate()
    if process.returncode != 0:
        raise LabError(complaint.strip())
    figures |= json.loads(out)


def goodput_mbit(bed: Testbed, host: str, to: str, seconds: float) -> float:
    """What one TCP connection delivers in so long, its handshake included."""
    with socket_in(bed.pid(to), socket.AF_INET, socket.SOCK_STREAM) as server, \
            socket_in(bed.pid(host), socket.AF_INET, socket.SOCK_STREAM) as client:
        server.bind((bed.plan.hosts[to].ip(), 0))
        server.listen()
        end, received, block = time.monotonic() + seconds, 0, bytearray(1 << 18)

        def patient(sock: socket.socket) -> socket.socket:
            if (left := end - time.monotonic()) <= 0:
                raise TimeoutError
            sock.settimeout(left)
            return sock

        def send() -> None:
            with contextlib.suppress(OSError):  # the time is up
                patient(client).connect(server.getsockname())
                while True:
                    patient(client).sendall(block)

        sender = background(send)
        with contextlib.suppress(TimeoutError), patient(server).accept()[0] as connection:
            room = bytearray(len(block))
            while True:
                received += patient(connection).recv_into(room)
        sender.join()
    return 8 * received / seconds / 1e6


def cached_flows() -> int:
    return sum(map(int, re.findall(r"flows: (\d+)", run("ovs-appctl", "dpctl/show"))))


def merged_ranges(pfx2as: str) -> list[tuple[int, int]]:
    """The IPv4 addresses of a table, as the fewest ranges."""
    ranges: list[tuple[int, int]] = []
    rows = (line.split() for line in pfx2as.splitlines() if ":" not in line)
    for first, length in sorted((int.from_bytes(socket.inet_aton(row[0]), "big"), int(row[1])) for row in rows):
        last = first + (1 << 32 - length) - 1
        if ranges and first <= ranges[-1][1] + 1:
            ranges[-1] = (ranges[-1][0], max(ranges[-1][1], last))
        else:
            ranges.append((first, last))
    return ranges


class Nftables:
    """A netdev chain that checks the destination and one mark, then looks up the source.

    Its set tells only routed sources from others, so adjacent prefixes are merged, to its advantage.
    """

    def __init__(self, bed: Testbed, node: str, prefixes: int, victim: object) -> None:
        self.cable = spare_cable(bed, node, "nft")
        tables = (f"--table={path}" for path in bed.setup.tables)
        ranges = merged_ranges(run(TOOL, "table", f"--prefixes={prefixes}", *tables))
        self.ranges = len(ranges)
        elements = ",\n".join("-".join(socket.inet_ntoa(n.to_bytes(4, "big")) for n in ends) for ends in ranges)
        (WORK / "flood.nft").write_text(f"""table netdev flood {{
            set routed {{ type ipv4_addr; flags interval; elements = {{ {elements} }}; }}
            chain ingress {{
                type filter hook ingress device nft priority 0;
                ip daddr != {victim} accept
                ip id 4660 accept
                ip saddr @routed counter drop
                counter drop
            }}
        }}
        """)
        run("nft", "-f", WORK / "flood.nft")

    def dropped(self) -> int:
        # Without --terse, nft would fetch the whole set to list the chain.
        listing = run("nft", "--terse", "list", "chain", "netdev", "flood", "ingress")
        return sum(map(int, re.findall(r"counter packets (\d+)", listing)))
