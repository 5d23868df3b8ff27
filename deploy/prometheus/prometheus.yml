global:
  # With the dashboard's 5 s refresh, a failing device shows within ten seconds.
  scrape_interval: 2s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: busway
    static_configs:
      - targets: ["127.0.0.1:9464"]
