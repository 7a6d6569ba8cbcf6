# The victim hears the table from up, and a transfer from src. The flood comes from
# two peers, whose ports run XDP in the driver and in the generic way.
ipv6: true
ases:
  up: {router: bird}
  victim: {hosts: [hv], config: {base: {changes_per_minute: 6000}}}
  src: {hosts: [hs], config: {base: {changes_per_minute: 6000}}}
  native: {router: bird}
  generic: {router: bird}
links:
  - {customer: victim, provider: up}
  - {peers: [victim, src]}
  - {peers: [victim, native]}
  - {peers: [victim, generic]}
