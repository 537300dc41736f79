# The second case of Imani and others. From the paper: 14 buses, two micro-turbines, four 30 kW wind
# turbines at buses 3, 4 and 6, ten 20 kW PV units of 40 m² in five pairs, the battery at bus 11, the
# 800 kW tie, the 750 kW peak, the periods, the base price, the value of lost load and the forecast
# errors. Stand-ins: the lines, the turbines' sizes and costs, the panels' buses and efficiency, the
# battery's losses, every hourly shape, each bus's share of the load and the failure rates. The
# programs' terms are the first case's, scaled to the base price.
version: 1
name: imani-14
description: Six demand-response programs on a 14-bus microgrid, for two weeks. Partly stand-ins.
seed: 1
time: {step: 1h, slots: 336}
units: {power: kW, currency: cent}
market: {deadline: 120}
programs:
  participation: 0.2
  base_price: 10
  periods:
    low: ['22:00', '05:00']
    peak: [['06:00', '08:00'], ['18:00', '21:00']]
  elasticity: [[-0.1, 0.032, 0.024], [0.032, -0.1, 0.02], [0.024, 0.02, -0.1]]
uncertainty:
  samples: 1000
  keep: 8
  load: 0.05
  wind: 0.1
  sun: 0.1
  lost_load: 120
  outages:
    - {of: generator, failure_rate: 0.005, repair_rate: 0.2}
    - {of: grid, failure_rate: 0.005, repair_rate: 0.5}
    - {of: line, failure_rate: 0.0005, repair_rate: 0.25}
network:
  kv: 0.4
  min_voltage: 0.9
  max_voltage: 1.1
  power_factor: 0.95
  lines:
    - {name: 1-2, from: 1, to: 2, r: 0.003, x: 0.002, limit: 900}
    - {name: 2-3, from: 2, to: 3, r: 0.006, x: 0.003, limit: 500}
    - {name: 3-4, from: 3, to: 4, r: 0.009, x: 0.003, limit: 300}
    - {name: 4-5, from: 4, to: 5, r: 0.012, x: 0.004, limit: 200}
    - {name: 2-6, from: 2, to: 6, r: 0.005, x: 0.003, limit: 500}
    - {name: 6-7, from: 6, to: 7, r: 0.009, x: 0.003, limit: 300}
    - {name: 7-8, from: 7, to: 8, r: 0.012, x: 0.004, limit: 200}
    - {name: 6-9, from: 6, to: 9, r: 0.012, x: 0.004, limit: 200}
    - {name: 1-10, from: 1, to: 10, r: 0.004, x: 0.002, limit: 600}
    - {name: 10-11, from: 10, to: 11, r: 0.009, x: 0.003, limit: 300}
    - {name: 11-12, from: 11, to: 12, r: 0.012, x: 0.004, limit: 200}
    - {name: 10-13, from: 10, to: 13, r: 0.008, x: 0.003, limit: 400}
    - {name: 13-14, from: 13, to: 14, r: 0.012, x: 0.004, limit: 200}
agents:
  - name: upstream
    kind: utility
    bus: 1
    devices:
      - kind: grid
        buy: &price {daily: [6, 5, 5, 5, 6, 9, 17, 19, 13, 11, 11, 10, 10, 10, 10, 11, 12, 14, 22, 24, 20, 12, 8, 7]}
        sell: *price
        max_import: 800
        max_export: 800
  - name: mt-1
    kind: generator
    bus: 7
    devices: [{kind: generator, can_stop: true, min: 40, max: 200, fixed: 450, linear: 9}]
  - name: mt-2
    kind: generator
    bus: 13
    devices: [{kind: generator, can_stop: true, min: 40, max: 200, fixed: 550, linear: 11}]
  - name: wind-3
    kind: generator
    bus: 3
    devices:
      - &turbine
        kind: wind
        power:
          rated: 30
          cut_in: 3
          rated_speed: 12
          cut_out: 25
          speed: [
            9.2, 10.4, 10.3, 9.4, 8.3, 8.3, 7.4, 6.2, 6.5, 6.7, 7.3, 6.5, 6.6, 6.6, 5.4, 6.1, 6.5,
            8.7, 8.9, 8.7, 9.7, 9.8, 10.5, 10.0, 10.0, 10.8, 11.3, 11.1, 9.9, 10.2, 10.1, 10.6,
            10.6, 11.4, 11.1, 11.1, 11.5, 10.3, 9.7, 9.2, 10.9, 10.6, 11.0, 11.3, 10.9, 9.3, 10.0,
            9.5, 10.1, 8.8, 8.3, 9.4, 10.6, 9.2, 8.0, 7.9, 8.6, 8.7, 8.9, 8.0, 8.5, 9.5, 9.0, 7.6,
            7.0, 7.7, 6.2, 6.2, 5.5, 5.5, 5.5, 5.7, 7.2, 7.6, 8.8, 8.7, 8.2, 8.5, 5.9, 6.0, 6.3,
            5.3, 5.9, 5.6, 3.5, 3.6, 3.1, 2.9, 3.2, 4.6, 5.0, 5.1, 5.7, 4.2, 5.6, 4.8, 5.4, 4.6,
            3.9, 3.9, 5.9, 6.6, 6.2, 6.1, 5.2, 5.3, 5.0, 5.9, 4.8, 4.7, 4.2, 3.8, 4.7, 5.1, 5.8,
            7.0, 8.1, 6.9, 7.5, 5.9, 6.0, 7.9, 7.7, 7.4, 7.6, 7.6, 7.7, 7.0, 8.1, 8.9, 8.6, 8.8,
            9.4, 10.2, 10.4, 10.9, 10.4, 9.3, 8.8, 9.6, 10.4, 10.4, 9.7, 9.8, 11.2, 12.2, 11.3,
            11.0, 9.5, 8.4, 8.5, 8.5, 9.3, 10.4, 11.0, 12.0, 11.2, 9.9, 10.3, 12.5, 12.5, 11.2,
            11.2, 12.2, 11.0, 11.5, 10.7, 11.7, 12.1, 12.1, 13.6, 12.9, 11.9, 13.3, 12.1, 13.8,
            13.4, 12.1, 11.8, 11.6, 11.6, 11.1, 11.9, 9.5, 8.9, 8.6, 10.2, 8.3, 7.9, 6.9, 6.4, 7.1,
            7.5, 8.9, 8.3, 8.5, 9.5, 10.2, 9.7, 10.6, 9.6, 11.1, 11.1, 10.7, 10.8, 11.4, 12.7, 12.2,
            11.6, 11.9, 10.8, 9.1, 9.8, 9.3, 10.2, 9.2, 6.5, 6.8, 7.1, 8.6, 9.0, 9.2, 9.6, 9.2, 9.2,
            7.9, 8.4, 7.6, 7.2, 7.9, 8.7, 7.8, 9.6, 9.0, 9.6, 10.4, 10.4, 10.4, 11.9, 12.4, 12.5,
            10.5, 9.7, 10.6, 10.6, 9.6, 8.9, 8.5, 9.1, 9.4, 10.2, 9.3, 10.1, 9.5, 9.1, 10.6, 10.5,
            10.2, 9.8, 9.4, 10.7, 11.7, 12.1, 12.0, 12.6, 12.3, 12.4, 12.4, 12.2, 13.4, 14.6, 15.3,
            13.1, 14.4, 14.6, 13.7, 13.3, 13.9, 14.6, 14.9, 14.5, 14.1, 14.4, 13.9, 12.7, 11.8,
            11.4, 11.5, 13.3, 11.7, 11.8, 11.5, 11.5, 12.5, 13.3, 12.8, 11.9, 10.4, 10.2, 11.2,
            10.7, 11.1, 11.6, 11.7, 12.4, 12.0, 11.0, 9.7, 10.4, 9.9, 9.5, 10.1, 9.3, 10.8, 11.2,
            10.5, 9.8, 10.6, 9.4, 8.7, 8.6, 8.8, 8.7, 9.0, 8.6, 8.5, 9.6, 10.1, 9.5, 10.9, 8.9, 9.0,
            9.5, 10.3, 10.2, 9.7]
      - {<<: *turbine, name: wind-2}
  - {name: wind-4, kind: generator, bus: 4, devices: [*turbine]}
  - {name: wind-6, kind: generator, bus: 6, devices: [*turbine]}
  - name: solar-5
    kind: generator
    bus: 5
    devices:
      - &panels
        kind: pv
        power:
          irradiance: {daily: [0, 0, 0, 0, 0, 0, 60, 220, 420, 610, 760, 840, 840, 760, 610, 420, 220, 60, 0, 0, 0, 0, 0, 0]}
          area: 80
          efficiency: 0.18
          rated: 40
  - {name: solar-8, kind: generator, bus: 8, devices: [*panels]}
  - {name: solar-9, kind: generator, bus: 9, devices: [*panels]}
  - {name: solar-12, kind: generator, bus: 12, devices: [*panels]}
  - {name: solar-14, kind: generator, bus: 14, devices: [*panels]}
  - name: battery
    kind: storage
    bus: 11
    devices:
      - {kind: battery, capacity: 30, max_charge: 15, max_discharge: 15, initial: 12,
         charge_efficiency: 0.95, discharge_efficiency: 0.95}
  - name: load-4
    kind: household
    bus: 4
    devices:
      - kind: fixed_load
        power:
          scale: 100
          daily: &load [0.68, 0.66, 0.65, 0.65, 0.68, 0.78, 0.92, 0.95, 0.86, 0.82, 0.8, 0.8,
                        0.79, 0.78, 0.78, 0.8, 0.83, 0.88, 0.97, 1, 0.96, 0.86, 0.76, 0.71]
  - {name: load-5, kind: household, bus: 5, devices: [{kind: fixed_load, power: {daily: *load, scale: 70}}]}
  - {name: load-7, kind: household, bus: 7, devices: [{kind: fixed_load, power: {daily: *load, scale: 90}}]}
  - {name: load-8, kind: household, bus: 8, devices: [{kind: fixed_load, power: {daily: *load, scale: 60}}]}
  - {name: load-9, kind: household, bus: 9, devices: [{kind: fixed_load, power: {daily: *load, scale: 70}}]}
  - {name: load-11, kind: household, bus: 11, devices: [{kind: fixed_load, power: {daily: *load, scale: 80}}]}
  - {name: load-12, kind: household, bus: 12, devices: [{kind: fixed_load, power: {daily: *load, scale: 70}}]}
  - {name: load-13, kind: household, bus: 13, devices: [{kind: fixed_load, power: {daily: *load, scale: 130}}]}
  - {name: load-14, kind: household, bus: 14, devices: [{kind: fixed_load, power: {daily: *load, scale: 80}}]}
