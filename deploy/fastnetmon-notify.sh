#!/bin/sh
# FastNetMon's notify_script_path: invokes BASE for an address while it is banned.
# It speaks as Alertmanager does, so an unban revokes only what a ban has started.
# Usage: fastnetmon-notify.sh ADDRESS DIRECTION PACKETS_PER_SECOND ban|unban|attack_details
set -eu

fail() {
	echo "fastnetmon-notify: $1" >&2
	logger -t spoofgate-fastnetmon -p daemon.err -- "$1" 2>/dev/null || true
	exit 1
}

[ $# -eq 4 ] || fail "usage: $0 ADDRESS DIRECTION PACKETS_PER_SECOND ban|unban|attack_details"
address=$1 direction=$2 action=$4

# FastNetMon writes a report to us, except for an unban, and dies if we do not read it.
case $action in
ban) cat >/dev/null; status=firing ;;
attack_details) cat >/dev/null; exit 0 ;;
unban) status=resolved ;;
*) fail "the action '$action' is not ban, unban or attack_details" ;;
esac

# An invocation filters what goes to an address, not what comes from it.
[ "$direction" != outgoing ] || exit 0
case $address in
"" | *[!0-9a-fA-F.:/]*) fail "'$address' is not an IP address" ;;
esac

settings=${SPOOFGATE_FASTNETMON_SETTINGS:-/etc/default/spoofgate-fastnetmon}
# shellcheck source=/dev/null
[ ! -e "$settings" ] || . "$settings"
api=${SPOOFGATE_API:-http://127.0.0.1:8479}
token_file=${SPOOFGATE_TOKEN_FILE:-/etc/spoofgate/spoofgate.token}
token=$(tr -d '[:space:]' <"$token_file") || fail "cannot read the token; set SPOOFGATE_TOKEN_FILE in $settings"

# The token goes through a pipe, since every user can read a command line.
answer=$(printf 'Authorization: Bearer %s\n' "$token" |
	curl --silent --show-error --fail-with-body --globoff --noproxy '*' --max-time 10 --retry 3 --retry-connrefused \
		${SPOOFGATE_CA_FILE:+--cacert "$SPOOFGATE_CA_FILE"} --header @- --header 'Content-Type: application/json' \
		--data "{\"alerts\":[{\"status\":\"$status\",\"labels\":{\"alertname\":\"FastNetMon\",\"prefix\":\"$address\"}}]}" \
		"${api%/}/v1/alertmanager?mode=${SPOOFGATE_MODE:-enforce}&duration=${SPOOFGATE_DURATION:-24h}" 2>&1) ||
	fail "$action of $address: $answer"
