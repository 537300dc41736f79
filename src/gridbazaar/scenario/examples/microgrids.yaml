version: 1
name: microgrids
description: >-
  Three microgrids that trade with each other through tight connections. The profiles are generated.
seed: 1
time: {step: 30min, slots: 48, start: '2025-06-02T00:00', zone: Europe/Berlin}
units: {power: kW, currency: EUR}
agents:
  - name: utility
    kind: utility
    devices:
      - kind: grid
        buy:
          periods:
            night: {value: 0.18, window: '22:00-06:00'}
            evening: {value: 0.38, window: '17:00-21:00'}
            day: 0.26
        sell: 0.07
        max_import: 80
        max_export: 10

  # A village with more sun than its connection can carry.
  - {name: village, kind: aggregator, connection: {max_import: 20, max_export: 20}}
  - name: farm
    kind: household
    under: village
    count: 8
    devices:
      - &load {kind: fixed_load, power: {generate: household, scale: {uniform: [0.4, 0.8]}}}
      - {kind: pv, power: {generate: solar, season: false, scale: {uniform: [5, 9]}}}
      - {kind: battery, capacity: 8, max_charge: 3, max_discharge: 3, initial: 2,
         charge_efficiency: 0.95, discharge_efficiency: 0.95, wear: 0.02}

  # A town whose battery keeps its evening peak within the connection, with a tower block inside.
  - {name: town, kind: aggregator, connection: {max_import: 36}}
  - {name: house, kind: household, under: town, count: 12, devices: [*load]}
  - {name: tower, kind: aggregator, under: town}
  - {name: flat, kind: household, under: tower, count: 20, devices: [*load]}
  - name: town-battery
    kind: storage
    under: town
    devices:
      - {kind: battery, capacity: 60, max_charge: 15, max_discharge: 15, initial: 20,
         charge_efficiency: 0.95, discharge_efficiency: 0.95, wear: 0.03}

  # A harbour with a generator that runs in the dear hours.
  - {name: harbour, kind: aggregator, connection: {max_import: 15, max_export: 6}}
  - {name: workshop, kind: household, under: harbour, count: 6, devices: [*load]}
  - name: engine
    kind: generator
    under: harbour
    devices:
      - {kind: generator, min: 4, max: 14, linear: 0.27, fixed: 0.2, start_cost: 0.4, can_stop: true}
