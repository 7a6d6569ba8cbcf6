"""What the tests of packages, images and set-up share."""

import os
import re
import subprocess
from pathlib import Path

from spoofgate_lab.waiting import until

ROOT = Path(__file__).resolve().parents[2]
BINARY = ROOT / "bin/spoofgate"
SUDO = [] if os.geteuid() == 0 else ["sudo"]
UNIT = (ROOT / "deploy/spoofgate.service").read_text()
# Runs what follows it with no more capabilities than the unit gives.
CONFINED = "setpriv --no-new-privs --bounding-set " + ",+".join(
    ["-all", *re.search(r"^CapabilityBoundingSet=(.*)", UNIT, re.M)[1].lower().replace("cap_", "").split()])


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, capture_output=True, text=True,
                          timeout=600, **options)
    assert not check or done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done


class Machine:
    """Namespaces with no route out and an empty /run. What is written to /etc, /usr and /var vanishes with them."""

    def __enter__(self):
        self.keeper = subprocess.Popen(
            [*SUDO, "unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-ec", """
                mount -t sysfs sysfs /sys; mount -t tmpfs tmpfs /run; ip link set lo up
                for top in etc usr var lib; do
                    [ ! -L /$top ] || continue
                    mkdir -p /run/layers/$top /run/layers/$top.work
                    mount -t overlay overlay -o lowerdir=/$top,upperdir=/run/layers/$top,workdir=/run/layers/$top.work \
                        /$top
                done
                rm -rf /etc/spoofgate /var/lib/spoofgate
                echo ready; read -r _"""], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert self.keeper.stdout.readline() == "ready\n"
        self.first = str(self.keeper.pid)
        while children := run("pgrep", "-P", self.first, check=False).stdout.split():
            self.first = children[0]
        return self

    def __exit__(self, *_):
        self.keeper.communicate()

    def command(self, script):
        return [*SUDO, "nsenter", "--target", self.first, "--net", "--mount", "--pid", "env", "-i",
                "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/run", "LANG=C.UTF-8", "sh", "-ec", f"cd /run\n{script}"]

    def sh(self, script, check=True):
        return run(*self.command(script), check=check)

    def start(self, script):
        """Runs something until the machine ends."""
        self.sh(f"({script}) >>/run/log 2>&1 &")

    def await_success(self, script):
        try:
            until(script, lambda: self.sh(script, check=False).returncode == 0, 60)
        finally:
            print(self.sh("cat /run/log", check=False).stdout)

    def start_ovs(self):
        self.sh("""mkdir /run/openvswitch
                   ovsdb-tool create /run/conf.db
                   ovsdb-server /run/conf.db --remote=punix:/run/openvswitch/db.sock --detach -vsyslog:off
                   ovs-vsctl --no-wait init
                   ovs-vswitchd --detach --pidfile -vsyslog:off""")
