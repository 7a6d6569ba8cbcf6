# As faults.yaml, with three replicas of the victim's daemon: victim, victim2 and victim3.
ases:
  src: {hosts: [hs]}
  edge: {hosts: [he], router: frr}
  transit:
  legacy: {hosts: [hl], router: frr}
  victim: {hosts: [hv, hv2, hv3], replicas: 3}
links:
  - {customer: src, provider: transit}
  - {customer: edge, provider: transit}
  - {peers: [transit, legacy]}
  - {customer: victim, provider: legacy}
