"""The real Alertmanager and FastNetMon invoke and revoke, with the files in deploy/."""

import shutil
import socket
import time
from datetime import datetime, timezone
from pathlib import Path

import yaml

from .. import LabError, configs
from ..lab import Lab
from ..seal import inside, run as command
from ..waiting import until
from .detect import FLOOD, await_samples
from .streams import own_invocations

DEPLOY = Path(__file__).resolve().parents[3] / "deploy"
ALERTMANAGER = "127.0.0.1:9093"
SFLOW_PORT = 6344


def make_token(lab: Lab) -> Path:
    """Gives the victim a token for hv alone, and has its own detector only alert."""
    victim = lab.daemons["victim"]
    path, content = victim.folder / "notifier.token", victim.read_config()
    command(victim.binary, "keygen", "--token", path)
    token = {"name": "notifier", "file": str(path), "role": "invoke", "prefixes": [lab.hosts["hv"].ip()]}
    content["detect"]["prefixes"][0]["action"] = "alert"
    victim.write_config(configs.merged(content, {"api": {"tokens": [token]}}))
    victim.cli("reload")
    return path


def protected(lab: Lab) -> str:
    victim = lab.daemons["victim"]
    until("an invocation", lambda: own_invocations(victim), 30)
    id_ = own_invocations(victim)[0]
    lab.await_phase(id_, "enforcing")
    lab.legit("hs", "hv")
    lab.forge("spoofed", "hl", "hs", "hv")
    return id_


def unprotected(lab: Lab, id_: str) -> None:
    lab.await_phase(id_, None)
    lab.forge("control", "hl", "hs", "hv")


def alertmanager(lab: Lab, token: Path) -> None:
    victim, content = lab.daemons["victim"], yaml.safe_load((DEPLOY / "alertmanager.example.yml").read_text())
    content["route"]["routes"][0]["group_interval"] = "1s"
    content["receivers"][1]["webhook_configs"][0]["http_config"]["authorization"]["credentials_file"] = str(token)
    (victim.folder / "alertmanager.yml").write_text(yaml.safe_dump(content))
    process = victim.spawn("alertmanager.log", "prometheus-alertmanager", "--cluster.listen-address=",
                           f"--config.file={victim.folder}/alertmanager.yml", f"--storage.path={victim.folder}/alerts",
                           f"--web.listen-address={ALERTMANAGER}")

    def listening() -> bool:
        with inside(victim.pid), socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", 9093)) == 0

    def alert(prefix: object, *options: str) -> None:
        lab.network.run_on("victim", "amtool", f"--alertmanager.url=http://{ALERTMANAGER}", "alert", "add",
                           "alertname=Flood", "action=spoofgate", f"prefix={prefix}", *options)

    lab.begin("firing", "Firing alerts in Alertmanager ...")
    until("Alertmanager", listening)
    alert(lab.ases["victim"].prefix())
    until("a refusal", lambda: victim.metric("api_refusals_total", status="403"), 30)
    lab.check("an alert beyond the token's prefixes invoked nothing", not own_invocations(victim))
    start = f"--start={datetime.fromtimestamp(time.time() - 60, timezone.utc).isoformat()}"
    alert(lab.hosts["hv"].ip(), start)
    id_ = protected(lab)
    lab.begin("resolved", "Resolving the alert ...")
    alert(lab.hosts["hv"].ip(), start, f"--end={datetime.now(timezone.utc).isoformat()}")
    unprotected(lab, id_)
    process.kill()
    process.wait()


def script_settings(lab: Lab, token: Path) -> str:
    """Writes the notify script's settings, and returns the variable that names them."""
    path = lab.daemons["victim"].folder / "notify.settings"
    path.write_text(f"SPOOFGATE_API=http://127.0.0.1:8479\nSPOOFGATE_TOKEN_FILE={token}\n")
    return f"SPOOFGATE_FASTNETMON_SETTINGS={path}"


def fastnetmon(lab: Lab, token: Path) -> None:
    victim, collector = lab.daemons["victim"], configs.sflow_addresses(lab.ases["victim"])[1]
    folder = victim.folder
    (folder / "networks").write_text(f"{lab.ases['victim'].prefix()}\n")
    settings = {
        "disable_usage_report": "on", "enable_api": "off", "prometheus": "off", "monitor_local_ip_addresses": "off",
        "sflow": "on", "sflow_host": collector, "sflow_port": SFLOW_PORT, "networks_list_path": folder / "networks",
        "enable_ban": "on", "ban_for_pps": "on", "threshold_pps": FLOOD // 4, "average_calculation_time": 1,
        "ban_time": 2, "unban_only_if_attack_finished": "on", "ban_details_records_count": 5,
        "notify_script_path": DEPLOY / "fastnetmon-notify.sh",
        "cli_stats_file_path": folder / "ipv4.dat", "cli_stats_ipv6_file_path": folder / "ipv6.dat",
    }
    (folder / "fastnetmon.conf").write_text("".join(f"{key} = {value}\n" for key, value in settings.items()))
    command("mount", "-t", "tmpfs", "tmpfs", "/var/log")  # where it keeps reports; the mount is the lab's alone
    command("ovs-vsctl", "add", "sflow", victim.switches[0], "targets", f'"{collector}:{SFLOW_PORT}"')
    log = folder / "fastnetmon.log"
    process = victim.spawn(log.name, "env", script_settings(lab, token), "fastnetmon",
                           "--configuration_file", folder / "fastnetmon.conf", "--log_to_console",
                           "--disable_pid_logic")

    lab.begin("banned", "Flooding until FastNetMon bans ...")
    # These sources have a route and do not deploy, so FastNetMon goes on seeing them.
    with lab.traffic.stream(lab.traffic.honest("hl", "hv"), "hv", FLOOD):
        id_ = protected(lab)
    lab.begin("unbanned", "Waiting for FastNetMon to unban ...")
    unprotected(lab, id_)
    lab.check("FastNetMon lives, and the script reported no error",
              process.poll() is None and "fastnetmon-notify:" not in log.read_text())
    process.kill()
    process.wait()


def script_alone(lab: Lab, token: Path) -> None:
    target = lab.hosts["hv"].ip()
    for arguments, expected in (
        ([target, "outgoing", 1, "ban"], ""), ([target, "incoming", 1, "attack_details"], ""),
        ([target, "incoming", 1, "unban"], ""), (['"', "incoming", 1, "ban"], "is not an IP address"),
        ([lab.hosts["hs"].ip(), "incoming", 1, "ban"], "not within the prefixes of token"),
    ):
        try:
            said = lab.network.run_on("victim", "env", script_settings(lab, token),
                                      DEPLOY / "fastnetmon-notify.sh", *arguments)
        except LabError as error:
            said = str(error)
        lab.check(f"the script, given {' '.join(map(str, arguments))}, invokes nothing and says {expected!r}",
                  (expected in said if expected else not said) and not own_invocations(lab.daemons["victim"]))


def run(lab: Lab) -> None:
    for package in ("prometheus-alertmanager", "fastnetmon", "curl"):
        if not shutil.which(package):
            raise LabError(f"{package} is not installed; run `scripts/deps test`")
    if not (DEPLOY / "fastnetmon-notify.sh").exists():
        raise LabError(f"this scenario tests the files in {DEPLOY}; run it from a checkout")
    token = make_token(lab)
    await_samples(lab)
    alertmanager(lab, token)
    fastnetmon(lab, token)
    script_alone(lab, token)
