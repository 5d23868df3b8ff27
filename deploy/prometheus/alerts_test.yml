# Run with `promtool test rules alerts_test.yml`. Each alert is quiet while all is well, and then fires.
rule_files: [alerts.yml]
evaluation_interval: 30s
tests:
  - interval: 1m
    input_series:
      - series: up{job="busway",instance="box"}
        values: 1x4 0x20
    alert_rule_test:
      - { alertname: BuswayDown, eval_time: 4m }
      - alertname: BuswayDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "box", job: "busway" }
            exp_annotations:
              summary: busway on box does not answer
  - interval: 1m
    input_series:
      - series: busway_dp_data_exchange{instance="box",gateway="boiler"}
        values: 1x4 0x20
    alert_rule_test:
      - { alertname: BuswayOutOfDataExchange, eval_time: 4m }
      - alertname: BuswayOutOfDataExchange
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "box", gateway: "boiler" }
            exp_annotations:
              summary: Gateway boiler is not exchanging data with its PLC
  - interval: 1m
    input_series:
      - series: busway_bus_up{instance="box",bus="meters"}
        values: 1x4 0x20
    alert_rule_test:
      - { alertname: BuswayBusDown, eval_time: 4m }
      - alertname: BuswayBusDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "box", bus: "meters" }
            exp_annotations:
              summary: Bus meters has lost its port, connection or driver
  - interval: 1m
    input_series:
      - series: busway_device_up{instance="box",gateway="boiler",bus="meters",slave="3"}
        values: 1x4 0x20
      - series: busway_device_up{instance="box",gateway="hall",bus="unplugged",slave="1"}
        values: 0x25
      - series: busway_bus_up{instance="box",bus="unplugged"}
        values: 0x25
    alert_rule_test:
      - { alertname: BuswayDeviceFailing, eval_time: 4m }
      - alertname: BuswayDeviceFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", gateway: "boiler", bus: "meters", slave: "3" }
            exp_annotations:
              summary: Slave 3 on bus meters is failing
  - interval: 1m
    input_series:
      - series: busway_modbus_requests_total{instance="box",bus="meters",outcome="ok"}
        values: 0+600x25
      - series: busway_modbus_requests_total{instance="box",bus="meters",outcome="checksum"}
        values: 0x4 30+30x20
    alert_rule_test:
      - { alertname: BuswayNoisyLine, eval_time: 4m }
      - alertname: BuswayNoisyLine
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", bus: "meters" }
            exp_annotations:
              summary: Over 1% of the replies on bus meters are damaged
  - interval: 1m
    input_series:
      - series: busway_scan_overruns_total{instance="box",gateway="boiler"}
        values: 0x4 60+60x20
      - series: busway_scan_duration_seconds_count{instance="box",gateway="boiler"}
        values: 0+60x25
    alert_rule_test:
      - { alertname: BuswayScanOverruns, eval_time: 4m }
      - alertname: BuswayScanOverruns
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", gateway: "boiler" }
            exp_annotations:
              summary: Most scans of gateway boiler take longer than their period
  - interval: 1m
    input_series:
      - series: busway_dp_retries_total{instance="box",gateway="boiler"}
        values: 0x4 20+20x20
      - series: busway_dp_cycle_seconds_count{instance="box",gateway="boiler"}
        values: 0+3000x25
    alert_rule_test:
      - { alertname: BuswayPlcRetries, eval_time: 4m }
      - alertname: BuswayPlcRetries
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", gateway: "boiler" }
            exp_annotations:
              summary: The PLC often repeats its requests to gateway boiler; check the slot time and the cable
  - interval: 1m
    input_series:
      - series: busway_dp_parameter_faults_total{instance="box",gateway="boiler"}
        values: 0x4 9+9x20
      - series: busway_dp_configuration_faults_total{instance="box",gateway="boiler"}
        values: 0x25
    alert_rule_test:
      - { alertname: BuswayProjectRefused, eval_time: 4m }
      - alertname: BuswayProjectRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", gateway: "boiler" }
            exp_annotations:
              summary: Gateway boiler refuses the PLC project; its status page says why
  - interval: 1m
    input_series:
      - series: busway_driver_restarts_total{instance="box",bus="scale"}
        values: 0x9 1x15
    alert_rule_test:
      - { alertname: BuswayDriverRestarting, eval_time: 4m }
      - alertname: BuswayDriverRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", bus: "scale" }
            exp_annotations:
              summary: The driver of bus scale failed and was restarted
  - interval: 1m
    input_series:
      - series: busway_writes_owed{instance="box",gateway="boiler"}
        values: 0x4 2x20
    alert_rule_test:
      - { alertname: BuswayWriteOwed, eval_time: 4m }
      - alertname: BuswayWriteOwed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "box", gateway: "boiler" }
            exp_annotations:
              summary: Gateway boiler cannot deliver a safe value or an output; a machine may still be running
  - interval: 1m
    input_series:
      - series: busway_writes_given_up_total{instance="box",gateway="boiler"}
        values: 0x4 1x20
    alert_rule_test:
      - { alertname: BuswayWriteGivenUp, eval_time: 4m }
      - alertname: BuswayWriteGivenUp
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "box", gateway: "boiler" }
            exp_annotations:
              summary: Gateway boiler has given up a write; its log says which
  - interval: 1m
    input_series:
      - series: busway_dp_watchdog_off{instance="box",gateway="boiler"}
        values: 0x4 1x20
    alert_rule_test:
      - { alertname: BuswayPlcWithoutWatchdog, eval_time: 4m }
      - alertname: BuswayPlcWithoutWatchdog
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", gateway: "boiler" }
            exp_annotations:
              summary: The PLC of gateway boiler has no watchdog, so its loss would not bring the safe state
  - interval: 1m
    input_series:
      - series: busway_output_clashes{instance="box",bus="meters"}
        values: 0x4 1x20
    alert_rule_test:
      - { alertname: BuswayOutputClash, eval_time: 4m }
      - alertname: BuswayOutputClash
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "box", bus: "meters" }
            exp_annotations:
              summary: Two gateways on bus meters write the same output; the status page says which
  - interval: 1m
    input_series:
      - series: busway_mqtt_dropped_total{instance="box",bus="broker",reason="buffer_full"}
        values: 0x4 90x20
      - series: busway_mqtt_dropped_total{instance="box",bus="broker",reason="point_removed"}
        values: 0+1x25
    alert_rule_test:
      - { alertname: BuswayMqttDropsChanges, eval_time: 4m }
      - alertname: BuswayMqttDropsChanges
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "box", bus: "broker" }
            exp_annotations:
              summary: Changes on bus broker will never reach the broker; the status page says why
