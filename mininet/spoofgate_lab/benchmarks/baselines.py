"""What the daemon is measured against: GoBGP, BIRD and ovs-ofctl."""

import re
import subprocess
import time

from .. import LabError
from ..plan import AS
from ..seal import WORK
from .harness import TOOL, Figures
from .measure import cpu_seconds, memory_mb, profiled
from .peer import Peer
from .testbed import Testbed

# The baselines' own default.
HOLD_SECONDS = 90


def gobgp(bed: Testbed, a: AS) -> list[object]:
    return [TOOL, "gobgp", f"--asn={a.asn}", f"--id={bed.plan.router_id(a)}",
            *(f"{n.remote.ip(v)}={n.asn}" for n in a.neighbors.values() for v in bed.plan.versions)]


def bird(bed: Testbed, a: AS) -> list[object]:
    """Unlike the lab's BIRD, it has no filters and leaves the kernel's table alone."""
    lines = ["log stderr all;", f"router id {bed.plan.router_id(a)};", "protocol device {}"]
    lines += [f"protocol bgp {{ local {n.local.ip(v)} as {a.asn}; neighbor {n.remote.ip(v)} as {n.asn}; passive;"
              f" ipv{v} {{ import all; export all; }}; }}" for n in a.neighbors.values() for v in bed.plan.versions]
    (WORK / "bird.conf").write_text("\n".join(lines) + "\n")
    return ["bird", "-f", "-c", WORK / "bird.conf", "-s", WORK / "bird.ctl"]


def transit(bed: Testbed, name: str, prefixes: int) -> Figures:
    """Passes the table through a plain router."""
    with Peer(bed, "up", "plain", prefixes, HOLD_SECONDS) as up, Peer(bed, "down", "plain", None, HOLD_SECONDS) as down:
        router = bed.spawn("plain", *{"gobgp": gobgp, "bird": bird}[name](bed, bed.plan.ases["plain"]))
        down.start()
        up.prepare()
        up.order("connect")
        with profiled(bed.setup, name):
            start = up.send()
            seconds = down.holds(up.size) - start
        figures = {"bgp_seconds": seconds, "peak_rss_mb": memory_mb(router.pid, "VmHWM"),
                   "cpu_seconds": cpu_seconds(router.pid)}
        down.demand_marks("unmarked" if bed.setup.legacy_upstream else "passed", up.size)
        up.order("check")
        router.kill()
        router.wait()
    return figures


def count_flows(bed: Testbed, switch: str) -> int:
    return int(re.findall(r"flow_count=(\d+)", bed.ovs.ofctl("dump-aggregate", switch))[0])


def ofctl(bed: Testbed, switch: str, name: str) -> Figures:
    """Loads the flows that a switch holds into a fresh one, as one bundle."""
    flows, count = WORK / "flows.txt", count_flows(bed, switch)
    with flows.open("w") as file:
        done = subprocess.run(["ovs-ofctl", "-O", "OpenFlow13", "--no-stats", "--no-names", "dump-flows", switch],
                              stdout=file, stderr=subprocess.PIPE, text=True)
    if done.returncode != 0:
        raise LabError(f"ovs-ofctl dump-flows: {done.stderr.strip()}")
    meters = re.split(r"(?=meter=)", bed.ovs.ofctl("dump-meters", switch))[1:]
    bed.renew_switches()
    for meter in meters:
        bed.ovs.ofctl("add-meter", switch, " ".join(meter.split()))
    with profiled(bed.setup, name):
        start, cpu = time.monotonic(), cpu_seconds(bed.vswitchd)
        bed.ovs.ofctl("--no-names", "--bundle", "add-flows", switch, flows)
        figures = {"seconds": time.monotonic() - start, "ovs_cpu_seconds": cpu_seconds(bed.vswitchd) - cpu,
                   "ovs_peak_rss_mb": memory_mb(bed.vswitchd, "VmHWM"), "flows": count_flows(bed, switch)}
    flows.unlink()
    if figures["flows"] != count:
        raise LabError(f"ovs-ofctl installed {figures['flows']} of {count} flows")
    return figures
