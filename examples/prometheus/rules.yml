# Incidents go from the monitor straight to Alertmanager. These rules watch Hornwatch itself.
groups:
  - name: monitor
    rules:
      - alert: HornwatchIsNotJudging
        expr: hornwatch_monitor_up == 0 or up{job="hornwatch"} == 0
        for: 15m
      - alert: HornwatchIsFull
        expr: increase(hornwatch_monitor_refused_samples_total[15m]) > 0
      - alert: HornwatchCannotDeliver
        expr: hornwatch_monitor_undelivered_events > 0 or increase(hornwatch_monitor_lost_events_total[1h]) > 0
        for: 10m
  - name: models
    rules:
      - alert: HornwatchRefusesTheNewModel
        expr: hornwatch_model_file_broken == 1 or hornwatch_monitor_model_file_broken == 1
        for: 5m
      - alert: HornwatchModelIsStale
        expr: rate(hornwatch_alarms_total[1d]) / rate(hornwatch_rows_total[1d]) > 5 * hornwatch_model_false_alarm_rate + 0.05
        for: 6h
