# Stand-ins: the demand is the ten-unit test system's usual series, and the prices are ten times
# those of the first case. The paper gives both only as figures.
version: 1
name: nwulu-2
description: >-
  Nwulu and Xia's second case: ten units and seven customers. Demand and prices are stand-ins.
time: {step: 1h, slots: 24}
units: {power: MW, currency: USD}
market: {mechanism: welfare}
agents:
  - name: unit-1
    kind: generator
    devices:
      - {kind: generator, min: 30, max: 370, quadratic: 0.00043, linear: 21.6,
         ramp_up: 80, ramp_down: 80, ramp_to_zero: true}
  - name: unit-2
    kind: generator
    devices:
      - {kind: generator, min: 35, max: 360, quadratic: 0.00063, linear: 21.05,
         ramp_up: 80, ramp_down: 80, ramp_to_zero: true}
  - name: unit-3
    kind: generator
    devices:
      - {kind: generator, min: 33, max: 240, quadratic: 0.000394, linear: 20.81,
         ramp_up: 80, ramp_down: 80, ramp_to_zero: true}
  - name: unit-4
    kind: generator
    devices:
      - {kind: generator, min: 30, max: 200, quadratic: 0.0007, linear: 23.9,
         ramp_up: 50, ramp_down: 50, ramp_to_zero: true}
  - name: unit-5
    kind: generator
    devices:
      - {kind: generator, min: 33, max: 143, quadratic: 0.00079, linear: 21.62,
         ramp_up: 50, ramp_down: 50, ramp_to_zero: true}
  - name: unit-6
    kind: generator
    devices:
      - {kind: generator, min: 37, max: 60, quadratic: 0.00056, linear: 17.87,
         ramp_up: 50, ramp_down: 50, ramp_to_zero: true}
  - name: unit-7
    kind: generator
    devices:
      - {kind: generator, min: 20, max: 30, quadratic: 0.00211, linear: 16.51,
         ramp_up: 30, ramp_down: 30, ramp_to_zero: true}
  - name: unit-8
    kind: generator
    devices:
      - {kind: generator, min: 27, max: 120, quadratic: 0.0048, linear: 23.23,
         ramp_up: 30, ramp_down: 30, ramp_to_zero: true}
  - name: unit-9
    kind: generator
    devices:
      - {kind: generator, min: 20, max: 80, quadratic: 0.10908, linear: 19.58,
         ramp_up: 30, ramp_down: 30, ramp_to_zero: true}
  - name: unit-10
    kind: generator
    devices:
      - {kind: generator, min: 25, max: 55, quadratic: 0.00951, linear: 22.54,
         ramp_up: 30, ramp_down: 30, ramp_to_zero: true}
  - name: operator
    kind: operator
    devices:
      - kind: fixed_load
        power: [1036, 1110, 1258, 1406, 1480, 1628, 1702, 1776, 1924, 2072, 2146, 2220, 2072, 1924,
                1776, 1554, 1480, 1628, 1776, 2072, 1924, 1628, 1332, 1184]
      - kind: wind
        power: [113.44, 112.55, 123.76, 127.21, 127.33, 141.44, 147.39, 155.38, 163.33, 165.28,
                164.23, 160.32, 156.31, 152.3, 145.05, 134.8, 125.64, 114.2, 100.63, 85.95, 108.26,
                116.38, 118.33, 115.38]
      - kind: pv
        power: [0, 0, 0, 0, 0, 0, 0, 79.94, 105.69, 136.18, 149.75, 150, 147.89, 145.92, 135.65,
                118.36, 101.71, 76.68, 0, 0, 0, 0, 0, 0]
  - name: utility
    kind: utility
    devices:
      - kind: grid
        buy: &price [15.7, 14, 22, 37.6, 45, 47, 50.4, 53.5, 67, 61.6, 63.8, 68.2, 73, 78, 85, 71,
                     68, 63, 58, 42, 38, 30.1, 25.3, 14.2]
        sell: *price
        max_import: 150
        max_export: 150
  - name: contractor
    kind: contractor
    devices:
      - kind: contracts
        value: *price
        budget: 150000
        weight: 0.5
        customers:
          - {name: customer-1, k1: 1.847, k2: 11.64, theta: 0, max_energy: 180}
          - {name: customer-2, k1: 1.378, k2: 11.63, theta: 0.14, max_energy: 230}
          - {name: customer-3, k1: 1.079, k2: 11.32, theta: 0.26, max_energy: 310}
          - {name: customer-4, k1: 0.9124, k2: 11.5, theta: 0.37, max_energy: 390}
          - {name: customer-5, k1: 0.8794, k2: 11.21, theta: 0.55, max_energy: 440}
          - {name: customer-6, k1: 1.378, k2: 11.63, theta: 0.84, max_energy: 530}
          - {name: customer-7, k1: 1.5231, k2: 11.5, theta: 1, max_energy: 600}
