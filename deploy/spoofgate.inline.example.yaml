# Inline mode: the switch sits between a router and two of its neighbours, and
# only filters. docs/sav.md explains it.
asn: 64500
prefixes: [192.0.2.0/24]

inline:
  routes: ibgp
  listen: 198.51.100.2:179      # this machine, on a management link
  router: 198.51.100.1
  password_file: ibgp.password  # TCP-MD5; give the router the same

switches:
  - name: br0
    dpid: 0x1
    ports:                      # addresses and interface are the router's
      - {name: down, port: 1, router_port: 2, interface: eth1, addresses: [203.0.113.1/30]}
      - {name: up, port: 3, router_port: 4, interface: eth2, addresses: [203.0.113.6/30]}

neighbors:
  - {name: client, asn: 64501, relationship: customer, addresses: [203.0.113.2]}
  - {name: transit, asn: 64502, relationship: provider, addresses: [203.0.113.5]}

sav:
  ports:                        # these only count, until you add `invalid: drop`
    - {port: client, urpf: efp-a}
    - {port: transit, urpf: loose, block: [192.0.2.0/24]}
