# The victim is nearest to the table's source, so its invocations travel the way that a bulk load does.
ipv6: true
ases:
  up: {router: bird}
  victim: {config: {base: {changes_per_minute: 6000}}}
  middle:
  far:
links:
  - {customer: victim, provider: up}
  - {customer: middle, provider: victim}
  - {customer: far, provider: middle}
