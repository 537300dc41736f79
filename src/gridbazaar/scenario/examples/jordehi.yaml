version: 1
name: jordehi
description: >-
  Jordehi, Javadi and Catalão's island: four generators, two renewables and load shedding.
time: {step: 1h, slots: 24}
units: {power: MW, currency: USD}
market: {mechanism: welfare}
agents:
  - name: dg-1
    kind: generator
    devices:
      - {kind: generator, min: 1, max: 5, linear: 27.7, ramp_up: 2.5, ramp_down: 2.5}
  - name: dg-2
    kind: generator
    devices:
      - {kind: generator, min: 1, max: 5, linear: 39.1, ramp_up: 2.5, ramp_down: 2.5}
  - name: dg-3
    kind: generator
    devices:
      - {kind: generator, min: 0.8, max: 3, linear: 61.3, ramp_up: 3, ramp_down: 3}
  - name: dg-4
    kind: generator
    devices:
      - {kind: generator, min: 0.8, max: 8, linear: 65.6, ramp_up: 3, ramp_down: 3}
  - name: operator
    kind: operator
    devices:
      - kind: fixed_load
        power: &demand [8.73, 8.54, 8.47, 9.03, 8.79, 8.81, 10.12, 10.93, 11.19, 11.78, 12.08,
                        12.13, 13.92, 15.27, 15.36, 15.69, 16.13, 16.14, 15.56, 15.51, 14, 13.03,
                        9.82, 9.45]
      - kind: wind
        power: [0, 0, 0, 0, 0.63, 0.8, 0.62, 0.71, 0.68, 0.35, 0.62, 0.36, 0.4, 0.37, 0, 0, 0.05,
                0.04, 0, 0, 0.57, 0.6, 0, 0]
      - kind: pv
        power: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.75, 0.81, 1.2, 1.23, 1.28, 1, 0.78, 0.71, 0.92,
                0, 0, 0, 0]
      - {kind: curtailment, name: shedding, max: *demand, incentive: 200}
