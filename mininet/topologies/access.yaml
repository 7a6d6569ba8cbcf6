# The provider of both spoofgate ASes is an FRR router.
ases:
  home: {hosts: [h1]}
  isp: {hosts: [h2], router: frr}
  shop: {hosts: [web, mail, noisy]}
links:
  - {customer: home, provider: isp}
  - {customer: shop, provider: isp}
ipv6: true
