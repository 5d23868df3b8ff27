apiVersion: 1
providers:
  - name: busway
    type: file
    options:
      path: /etc/grafana/dashboards
