apiVersion: 1
providers:
  - name: spoofgate
    type: file
    options: {path: /var/lib/grafana/dashboards}
