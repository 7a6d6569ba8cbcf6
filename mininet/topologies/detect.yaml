# The victim invokes by itself. Forgeries from hl meet the victim's filter; those
# from hx are dropped in src, where the victim cannot see them.
ases:
  victim:
    prefixes: [192.0.2.0/26]
    hosts: [hv]
    config:
      detect:
        # The times are short, to be watched.
        quiet: 4s
        hold: 3s
        duration: 6s
        prefixes: [{prefix: 192.0.2.0/26, action: enforce, rate: 250}]
  src: {prefixes: [198.51.100.0/24], hosts: [hs, hx]}
  legacy: {hosts: [hl], router: frr}
links:
  - {customer: victim, provider: legacy}
  - {customer: src, provider: legacy}
