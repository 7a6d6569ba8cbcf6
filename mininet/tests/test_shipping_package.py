"""The Debian package, installed with dpkg on a machine that is thrown away."""

import json
import os
import shlex

import pytest
from shipping import ROOT, Machine, run


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deb")
    version = json.loads(run(ROOT / "bin/spoofgate", "version", "--json").stdout)["version"]
    run(ROOT / "scripts/deb", version, folder, env=os.environ | {"GOFLAGS": "-trimpath"})
    [path] = folder.glob("*.deb")
    return path


@pytest.fixture
def machine(package):
    with Machine() as machine:
        # Slim systems leave out manuals.
        machine.sh(f"""cp {shlex.quote(str(package))} /run/new.deb
                       mount -t tmpfs tmpfs {shlex.quote(str(ROOT))}
                       dpkg --no-triggers '--path-include=/*' -i new.deb""")
        yield machine


def test_the_demo_runs_with_the_checkout_gone(machine):
    result = json.loads(machine.sh("mkdir 'a folder'; cd 'a folder'; spoofgate demo --json").stdout)
    assert result["ok"] and {"legit", "spoofed", "control"} <= {p["kind"] for p in result["probes"]}
    assert machine.sh("dpkg --verify spoofgate; find /usr/lib/spoofgate -name __pycache__").stdout == ""


def test_its_parts_work_and_a_purge_keeps_the_keys(machine):
    assert machine.sh("dpkg-query -W -f '${Version}' spoofgate").stdout in machine.sh("spoofgate version").stdout
    machine.sh("spoofgate check /usr/share/doc/spoofgate/examples/spoofgate.example.yaml")
    page = machine.sh("man --warnings spoofgate; man --warnings spoofgate-lab")
    assert "spoofgate invoke PREFIX" in page.stdout and "Mininet" in page.stdout and page.stderr == ""
    assert "spoofgate" in machine.sh("bash -c '. /usr/share/bash-completion/completions/spoofgate; complete -p'").stdout
    assert "spf13/cobra" in machine.sh("zcat /usr/share/doc/spoofgate/third-party.gz").stdout
    assert "spoofgate" not in machine.sh("systemd-analyze verify spoofgate.service 2>&1").stdout
    machine.sh("systemd-analyze security --offline=true --threshold=30 /lib/systemd/system/spoofgate.service")
    assert machine.sh("systemctl is-enabled spoofgate", check=False).stdout == "disabled\n"

    machine.sh("spoofgate keygen /etc/spoofgate/spoofgate.key; echo mine >/etc/spoofgate/spoofgate.yaml")
    kept = machine.sh("cat /etc/spoofgate/*").stdout
    said = machine.sh("dpkg --no-triggers -i new.deb; dpkg --no-triggers --purge spoofgate").stdout
    assert "/etc/spoofgate is kept" in said and machine.sh("cat /etc/spoofgate/*").stdout == kept
    assert machine.sh("find /run/layers/usr -name '*spoofgate*' ! -type c").stdout == ""
