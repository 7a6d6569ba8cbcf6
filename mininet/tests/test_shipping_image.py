"""The Dockerfile, built on bases that are made here, and the compose file."""

import json
import os
import re
import shlex
import shutil

import yaml
from shipping import ROOT, UNIT, Machine, run

BUILDAH = "buildah --root /var/tmp/images --runroot /run/images --storage-driver vfs"


def test_the_image_sets_up_and_runs_a_daemon(tmp_path):
    # The builder's base has a shell. Go and its caches are this machine's, lent as volumes.
    for name in ("sh", "mkdir"):
        program = shutil.which(name)
        for path in [program, *re.findall(r"/\S+", run("ldd", program).stdout)]:
            copy = tmp_path / (f"bin/{name}" if path == program else path[1:])
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)
    (tmp_path / "tmp").mkdir()
    go = json.loads(run("go", "env", "-json", "GOROOT", "GOCACHE", "GOMODCACHE").stdout)
    volumes = " ".join(f"-v {shlex.quote(path)}:/{name}" for name, path in go.items())
    variables = " ".join(f"--env {name}=/{name}" for name in go)
    with Machine() as machine:
        machine.sh(f"""
            mount -t tmpfs tmpfs /var/tmp
            base=$({BUILDAH} from scratch)
            {BUILDAH} commit -q $base localhost/empty
            {BUILDAH} copy $base {shlex.quote(str(tmp_path))} /
            {BUILDAH} config {variables} --env PATH=/bin:/GOROOT/bin --env GOPROXY=off $base
            {BUILDAH} commit -q $base localhost/builder
            {BUILDAH} bud --isolation chroot --pull-never {volumes} -t localhost/spoofgate --build-arg VERSION=9.9 \
                --build-arg BUILD_IMAGE=localhost/builder --build-arg RUNTIME_IMAGE=localhost/empty \
                {shlex.quote(str(ROOT))}
            {BUILDAH} from --pull-never --name app localhost/spoofgate""")
        image = json.loads(machine.sh(f"{BUILDAH} inspect --type image localhost/spoofgate").stdout)["OCIv1"]["config"]
        service = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]["spoofgate"]
        mounts = " ".join("-v " + volume.replace("state:", "/run/state:") for volume in service["volumes"])
        inside = (f"{BUILDAH} run --isolation chroot {mounts} --cap-add CAP_{',CAP_'.join(service['cap_add'])} app "
                  + shlex.join(image["Entrypoint"]))
        machine.start_ovs()
        machine.sh("""mkdir /etc/spoofgate /run/state
                      ovs-vsctl add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure
                      ovs-vsctl set-controller br0 tcp:127.0.0.1 -- set controller br0 connection_mode=out-of-band""")
        assert "spoofgate 9.9 " in machine.sh(f"{inside} version").stdout
        machine.sh(f"{inside} init --asn 64500")
        machine.start(f"{inside} {shlex.join(image['Cmd'])}")
        machine.await_success(f"{inside} status | grep 'br0 .*in sync'")
        assert "state.db" in machine.sh("ls /run/state").stdout
        assert "ok       ebpf" in machine.sh(f"{inside} doctor").stdout


def test_compose_stays_on_loopback_and_mounts_what_exists():
    done = run("docker-compose", "-f", ROOT / "deploy/compose.yaml", "config", env={"PATH": os.defpath})
    services = yaml.safe_load(done.stdout)["services"]
    assert "--web.listen-address=127.0.0.1:9090" in services["prometheus"]["command"]
    assert services["grafana"]["environment"]["GF_SERVER_HTTP_ADDR"] == "127.0.0.1"
    assert not any("ports" in service for service in services.values())
    assert "CapabilityBoundingSet=CAP_" + " CAP_".join(services["spoofgate"]["cap_add"]) + "\n" in UNIT
    sources = [volume.split(":")[0] for name in ("prometheus", "grafana") for volume in services[name]["volumes"]]
    assert [os.path.isdir(source) for source in sources if source.startswith("/")] == [True] * 3
    provisioned = "".join(path.read_text() for path in ROOT.glob("deploy/grafana/provisioning/*/*"))
    assert all(name in services["grafana"]["environment"] for name in re.findall(r"\$(\w+)", provisioned))
    folder = re.search(r"path: ([\w/]+)", provisioned)[1]
    assert f"{ROOT}/deploy/grafana/dashboards:{folder}:ro" in services["grafana"]["volumes"]
