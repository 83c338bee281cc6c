groups:
  - name: hornwatch
    rules:
      - alert: Anomaly
        expr: hornwatch_anomaly_score >= 0.5
        for: 5m
        annotations:
          summary: "{{ $labels.hornwatch_query }} is outside its usual band"
      - alert: HornwatchIsNotJudging
        expr: hornwatch_monitor_up == 0 or up{job="hornwatch"} == 0
        for: 15m
      - alert: HornwatchIsFull
        expr: increase(hornwatch_monitor_refused_samples_total[15m]) > 0
