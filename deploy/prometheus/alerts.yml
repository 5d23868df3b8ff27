groups:
  - name: busway
    rules:
      - alert: BuswayDown
        expr: up{job="busway"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: busway on {{ $labels.instance }} does not answer
      - alert: BuswayOutOfDataExchange
        expr: busway_dp_data_exchange == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Gateway {{ $labels.gateway }} is not exchanging data with its PLC
      - alert: BuswayBusDown
        expr: busway_bus_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Bus {{ $labels.bus }} has lost its port, connection or driver
      - alert: BuswayWriteOwed
        expr: busway_writes_owed > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Gateway {{ $labels.gateway }} cannot deliver a safe value or an output; a machine may still be running

      - alert: BuswayWriteGivenUp
        expr: increase(busway_writes_given_up_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Gateway {{ $labels.gateway }} has given up a write; its log says which

      - alert: BuswayOutputClash
        expr: busway_output_clashes > 0
        labels: { severity: critical }
        annotations:
          summary: Two gateways on bus {{ $labels.bus }} write the same output; the status page says which

      - alert: BuswayPlcWithoutWatchdog
        expr: busway_dp_watchdog_off == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The PLC of gateway {{ $labels.gateway }} has no watchdog, so its loss would not bring the safe state

      - alert: BuswayDeviceFailing
        expr: busway_device_up == 0 unless on (instance, bus) busway_bus_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Slave {{ $labels.slave }} on bus {{ $labels.bus }} is failing
      - alert: BuswayNoisyLine
        expr: >-
          sum by (instance, bus) (rate(busway_modbus_requests_total{outcome=~"checksum|parity|incomplete|bad_reply"}[5m]))
          / sum by (instance, bus) (rate(busway_modbus_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of the replies on bus {{ $labels.bus }} are damaged
      - alert: BuswayScanOverruns
        expr: rate(busway_scan_overruns_total[5m]) / rate(busway_scan_duration_seconds_count[5m]) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Most scans of gateway {{ $labels.gateway }} take longer than their period
      - alert: BuswayPlcRetries
        expr: rate(busway_dp_retries_total[5m]) / rate(busway_dp_cycle_seconds_count[5m]) > 0.001
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The PLC often repeats its requests to gateway {{ $labels.gateway }}; check the slot time and the cable
      - alert: BuswayProjectRefused
        expr: increase(busway_dp_parameter_faults_total[5m]) + increase(busway_dp_configuration_faults_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Gateway {{ $labels.gateway }} refuses the PLC project; its status page says why
      - alert: BuswayDriverRestarting
        expr: increase(busway_driver_restarts_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The driver of bus {{ $labels.bus }} failed and was restarted
      - alert: BuswayMqttDropsChanges
        expr: sum by (instance, bus) (increase(busway_mqtt_dropped_total{reason!="point_removed"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Changes on bus {{ $labels.bus }} will never reach the broker; the status page says why
