global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: hornwatch
    # Scores keep the job and the instance of the series that they judge.
    honor_labels: true
    static_configs:
      - targets: ["127.0.0.1:9464"]
  - job_name: shop
    honor_labels: true
    static_configs:
      - targets: ["127.0.0.1:8000"]
