# hs sends to hv through a transit AS and a legacy one. Forgeries from he meet
# the transit AS's filter, and those from hl the victim's.
ases:
  src: {hosts: [hs]}
  edge: {hosts: [he], router: frr}
  transit:
  legacy: {hosts: [hl], router: frr}
  victim: {hosts: [hv, hv2], config: {state: {file: state/spoofgate.state}}}
links:
  - {customer: src, provider: transit}
  - {customer: edge, provider: transit}
  - {peers: [transit, legacy]}
  - {customer: victim, provider: legacy}
