# The victim hears the table from up, gets a transfer from src, and a flood from attacker.
ipv6: true
ases:
  up: {router: bird}
  victim: {hosts: [hv], config: {base: {changes_per_minute: 6000}}}
  src: {hosts: [hs], config: {base: {changes_per_minute: 6000}}}
  attacker: {router: bird}
links:
  - {customer: victim, provider: up}
  - {peers: [victim, src]}
  - {peers: [victim, attacker]}
