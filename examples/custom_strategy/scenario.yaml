version: 1
name: backup
description: One home keeps charge in hand. The profiles are generated.
time: {step: 1h, days: 2, start: 2025-06-02}
units: {power: kW, currency: EUR}
agents:
  - name: utility
    kind: utility
    devices:
      - kind: grid
        buy: {daily: [0.18, 0.26, 0.26, 0.38]}
        sell: 0.07
        quadratic: 0.004
        max_import: 60
        max_export: 30
  - name: neighbour
    kind: household
    count: 4
    devices:
      - &load {kind: fixed_load, power: {generate: household, scale: 0.6}}
  - name: ours
    kind: household
    strategy: careful:KeepBackup
    options: {hours: 4}
    devices:
      - *load
      - {kind: pv, power: {generate: solar, scale: 3}}
      - {kind: battery, capacity: 8, max_charge: 3, max_discharge: 3, initial: 5, wear: 0.02}
