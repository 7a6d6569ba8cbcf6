# An example for a daemon on the same machine. See docs/monitoring.md.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: spoofgate   # the rules and the dashboard go by this name
    static_configs:
      - targets: ["127.0.0.1:8479"]
        labels: {as: "64500"}   # list all replicas of an AS under one value
    # With api.open_metrics: false, and a token of the role read:
    # authorization: {credentials_file: prometheus.token}
    # With api.tls:
    # scheme: https
    # tls_config: {ca_file: api.crt}

# alerting:
#   alertmanagers:
#     - static_configs: [{targets: ["127.0.0.1:9093"]}]
