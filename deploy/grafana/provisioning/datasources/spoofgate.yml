apiVersion: 1
datasources:
  - name: spoofgate
    uid: spoofgate
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL   # from Grafana's environment
    jsonData: {timeInterval: 15s}   # the scrape interval
