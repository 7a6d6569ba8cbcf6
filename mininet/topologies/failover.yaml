# As faults.yaml, with three replicas of the victim's daemon: victim, victim2 and victim3.
# slow is made to keep its routes from a new leader.
ases:
  src: {hosts: [hs]}
  edge: {hosts: [he], router: frr}
  transit:
  legacy: {hosts: [hl], router: frr}
  victim: {hosts: [hv, hv2, hv3], replicas: 3}
  slow: {router: frr}
links:
  - {customer: src, provider: transit}
  - {customer: edge, provider: transit}
  - {peers: [transit, legacy]}
  - {customer: victim, provider: legacy}
  - {customer: slow, provider: victim}
