"""From a bridge as people leave it to a BGP session, with init, doctor and nothing else."""

import json
import shlex

from shipping import BINARY, CONFINED, ROOT, Machine

ODD = shlex.quote("l'an;$x")
BIRD = """router id 203.0.113.1; protocol device {}
protocol bgp { local as 64501; neighbor 203.0.113.2 as 64500; connect delay time 1;
               ipv4 { import all; export none; }; }"""
STATE = """ovs-vsctl --columns=name,fail_mode,protocols,controller,other_config list bridge
           ip -d address; ip netns exec isp ethtool -k eth0; ls -lR /etc/spoofgate"""


def doctor(machine):
    done = machine.sh("spoofgate doctor --json", check=False)
    report = json.loads(done.stdout)
    findings = [f for f in report["findings"] if f["level"] != "ok"]
    assert report["ok"] == (done.returncode == 0) == all(f["level"] == "warning" for f in findings)
    return findings


def cure(machine, *expected):
    """Pastes every cure but the daemon's start, after making sure that doctor finds just what is expected."""
    findings = [f for f in doctor(machine) if f["check"] != "daemon"]
    assert len(findings) == len(expected), findings
    for finding, text in zip(findings, expected):
        assert text in finding["text"]
        machine.sh(finding["cure"])


def test_init_and_the_cures_lead_to_a_session():
    with Machine() as machine:
        machine.sh(f"install {shlex.quote(str(BINARY))} /usr/bin")
        assert [f["check"] for f in doctor(machine)] == ["configuration", "ovs"]
        machine.start_ovs()
        machine.sh(f"""
            ip netns add isp
            ip link add up0 type veth peer name eth0 netns isp
            ip -n isp address add 203.0.113.1/30 dev eth0; ip -n isp link set eth0 up
            ip link add {ODD} type veth peer name pc; ip link set pc up; ip link set {ODD} up
            ip link add spare type veth peer name pc2; ip link set pc2 up; ip link set spare up; ethtool -K pc2 tx off
            ip address add 192.0.2.1/24 dev {ODD}
            ovs-vsctl add-br br0 -- set bridge br0 datapath_type=netdev protocols=OpenFlow10
            for port in {ODD} up0 spare; do ovs-vsctl add-port br0 "$port"; done
            ovs-vsctl set-controller br0 tcp:127.0.0.1:6633
            spoofgate init --asn 64500 --prefix 192.0.2.0/24 --address up0=203.0.113.2/30 \
                --address spare=198.51.100.1/24 --neighbor provider,64501,203.0.113.1
            spoofgate check /etc/spoofgate/spoofgate.yaml
            echo 'state: {{file: /var/lib/spoofgate/state.db}}' >>/etc/spoofgate/spoofgate.yaml
            ovs-vsctl del-port spare
            chmod 644 /etc/spoofgate/spoofgate.key; rm /etc/spoofgate/spoofgate.token""")
        before = machine.sh(STATE).stdout
        assert "\n" + " " * 26 + "ovs-vsctl set-fail-mode br0 secure\n" in machine.sh("spoofgate doctor", False).stdout
        assert machine.sh(STATE).stdout == before
        cure(machine, "every user can read", "token does not exist", "ID of br0 is not fixed", "not OpenFlow13",
             "learning switch", "6633 of br0 is in band", "also obeys", "does not connect to the daemon",
             "port 1 of br0, is not fixed", "192.0.2.1/24 is still on", "port 2 of br0, is not fixed", "turned off",
             "no port 3", "pc, the other end", "eth0, the other end")
        machine.await_success("! spoofgate doctor | grep 'ports .*port'.*link")

        # Another XDP program: ours, under another name.
        program = (ROOT / "ofswitch/portprog/portprog.bpf.o").read_bytes().replace(b"spoofgate_in", b"somebody_els")
        machine.sh(f"echo {program.hex().upper()} | basenc -d --base16 >other.o\n"
                   "ip link set dev up0 xdpgeneric obj other.o sec xdp")
        cure(machine, 'already has the XDP program "somebody_els"')
        assert "CAP_BPF" in machine.sh("setpriv --bounding-set -bpf,-sys_admin spoofgate doctor", False).stdout

        [finding] = doctor(machine)
        assert finding["level"] == "warning" and "not running" in finding["text"]
        machine.start(f"{CONFINED} {finding['cure']}")
        machine.await_success("spoofgate status | grep 'br0 .*in sync'")
        assert "have 203.0.113.2 in AS 64500" in next(f["text"] for f in doctor(machine) if f["check"] == "peers")
        machine.start(f"echo '{BIRD}' >bird.conf; ip netns exec isp bird -f -c bird.conf -s bird.ctl")
        machine.await_success("spoofgate status | grep 'is ready'")
        assert doctor(machine) == []

        # Removal, as the manual has it.
        machine.await_success("ip link show up0 | grep xdp")
        machine.sh("kill $(pidof spoofgate)")
        machine.await_success("! spoofgate status")
        machine.sh("ovs-vsctl del-br br0; spoofgate detach")
        left = machine.sh("ip address; tc filter show dev up0 egress").stdout
        assert not any(trace in left for trace in ("xdp", "spoofgate", "203.0.113.2"))


def test_places_for_the_state_and_a_port_that_merges_packets():
    with Machine() as machine:
        machine.start_ovs()
        machine.sh(f"""
            install {shlex.quote(str(BINARY))} /usr/bin
            ip link add card type bridge; ip link set card up
            ovs-vsctl add-br br0 -- set bridge br0 datapath_type=netdev -- add-port br0 card
            spoofgate init --asn 64500 --address card=192.0.2.1/24; cp /etc/spoofgate/spoofgate.yaml first.yaml
            ip address add 198.51.100.7/24 dev br0
            mkdir /var/full /var/frozen; mount -t tmpfs -o size=4k x /var/full; mount -t tmpfs -o ro x /var/frozen""")

        def found(check):
            return [f for f in doctor(machine) if f["check"] == check]

        plain = machine.sh("setpriv --reuid 65534 --clear-groups --regid 65534 spoofgate doctor", check=False).stdout
        assert plain.count("FAILURE") == 1 and "sudo spoofgate doctor" in plain
        checks = [f["check"] for f in doctor(machine)]
        assert checks.index("host") < checks.index("fail-mode")
        assert "198.51.100.7/24, which will be cut off" in found("host")[0]["text"]
        machine.sh(found("offloads")[0]["cure"])
        assert found("offloads") == []
        for setting, text in [("state: {file: /var/full/s}", "is full"), ("state: {file: /var}", "is a folder"),
                              ("state: {file: /var/frozen/a/s}", "read-only"), ("state: {file: /run/s}", "in memory"),
                              ("forensics: {file: /var/new folder/f}", "does not exist")]:
            machine.sh(f"(cat first.yaml; echo '{setting}') >/etc/spoofgate/spoofgate.yaml")
            [finding] = found("state")
            assert text in finding["text"]
        machine.sh(finding["cure"])
        assert found("state") == []

        # As on a machine where systemd runs it.
        machine.sh(f"mkdir -p /run/systemd/system; cp {shlex.quote(str(ROOT))}/deploy/*.service /lib/systemd/system")
        assert "ReadWritePaths" in found("state")[0]["text"]
        assert found("daemon")[0]["cure"] == "systemctl enable --now spoofgate"
