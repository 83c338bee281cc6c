route:
  receiver: on-call
  group_by: [alertname, hornwatch_query]
  group_wait: 30s
  group_interval: 5m

receivers:
  # Put your chat or pager here.
  - name: on-call
    webhook_configs:
      - url: http://127.0.0.1:5001/
