# Example alerts. Name this file under rule_files in prometheus.yml, and call the scrape job bmsd.
groups:
  - name: bmsd
    rules:
      - alert: BatteryDaemonDown
        expr: up{job="bmsd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: BatteryDataStale
        expr: bms_state{state="stale"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no data from its board"

      - alert: BatteryTripped
        expr: bms_fault{level=~"tripped|latched"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}, string {{ $labels.string }}: {{ $labels.fault }} {{ $labels.level }}"

      - alert: BatteryWarning
        expr: bms_fault{level="warning"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}, string {{ $labels.string }}: {{ $labels.fault }}"

      - alert: BatteryLow
        expr: bms_soc_ratio < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at {{ $value | humanizePercentage }}"

      # Cells part for a while at the end of every charge, so only a lasting spread counts.
      - alert: BatteryCellsApart
        expr: >
          max without (cell) (bms_cell_voltage_volts) - min without (cell) (bms_cell_voltage_volts) > 0.1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}, string {{ $labels.string }}: cells are over 0.1 V apart"

      - alert: BatteryWorn
        expr: bms_soh_ratio < 0.8
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }}, string {{ $labels.string }}: {{ $value | humanizePercentage }} of its capacity is left"

      - alert: BatteryServiceTrouble
        expr: bms_service_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has trouble with its disk or network; see bmsd status"
