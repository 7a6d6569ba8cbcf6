# The table goes from up to down, through gate or, for the baselines, through plain.
# In a benchmark, the nodes of legacy ASes run only what it starts on them.
ipv6: true
ases:
  up: {router: bird}
  gate:
  plain: {router: bird}
  down: {router: bird}
links:
  - {customer: gate, provider: up}
  - {customer: down, provider: gate}
  - {customer: plain, provider: up}
  - {customer: down, provider: plain}
