# The paper states no grid price. Its tables follow if that is its value of interruptibility.
version: 1
name: nwulu-1
description: >-
  Nwulu and Xia's first case: three diesels, wind, PV, a tie line and a demand-response contractor.
time: {step: 1h, slots: 24}
units: {power: kW, currency: USD}
market: {mechanism: welfare}
agents:
  - name: diesel-1
    kind: generator
    devices:
      - {kind: generator, min: 0, max: 4, quadratic: 0.06, linear: 0.5,
         ramp_up: 3, ramp_down: 3, ramp_to_zero: true}
  - name: diesel-2
    kind: generator
    devices:
      - {kind: generator, min: 0, max: 6, quadratic: 0.03, linear: 0.25,
         ramp_up: 5, ramp_down: 5, ramp_to_zero: true}
  - name: diesel-3
    kind: generator
    devices:
      - {kind: generator, min: 0, max: 9, quadratic: 0.04, linear: 0.3,
         ramp_up: 8, ramp_down: 8, ramp_to_zero: true}
  - name: operator
    kind: operator
    devices:
      - kind: fixed_load
        power: [31.83, 31.4, 31.17, 31, 31.17, 32.1, 32.97, 34.1, 37.53, 38.33, 40.03, 41.17, 39.67,
                41.7, 42.1, 41.67, 40.7, 40.07, 38.63, 36.4, 34.1, 32.8, 32.5, 32]
      - kind: wind
        power: [7.56, 7.5, 8.25, 8.48, 8.48, 9.42, 9.82, 10.35, 10.88, 11.01, 10.94, 10.68, 10.42,
                10.15, 9.67, 8.98, 8.37, 7.61, 6.7, 5.72, 7.21, 7.75, 7.88, 7.69]
      - kind: pv
        power: [0, 0, 0, 0, 0, 0, 0, 7.99, 10.56, 13.61, 14.97, 15, 14.78, 14.59, 13.56, 11.83,
                10.17, 7.66, 0, 0, 0, 0, 0, 0]
  - name: utility
    kind: utility
    devices:
      - kind: grid
        buy: &price [1.57, 1.4, 2.2, 3.76, 4.5, 4.7, 5.04, 5.35, 6.7, 6.16, 6.38, 6.82, 7.3, 7.8,
                     8.5, 7.1, 6.8, 6.3, 5.8, 4.2, 3.8, 3.01, 2.53, 1.42]
        sell: *price
        max_import: 4
        max_export: 4
  - name: contractor
    kind: contractor
    devices:
      - kind: contracts
        value: *price
        budget: 500
        weight: 0.5
        customers:
          - {name: customer-1, k1: 1.079, k2: 1.32, theta: 0, max_energy: 30}
          - {name: customer-2, k1: 1.378, k2: 1.63, theta: 0.45, max_energy: 35}
          - {name: customer-3, k1: 1.847, k2: 1.64, theta: 0.9, max_energy: 40}
