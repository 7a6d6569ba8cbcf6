apiVersion: 1
providers:
  - name: spoofgate
    type: file
    options: {path: /etc/grafana/dashboards}
