# Stand-in: an incentive of 50 in hours 3 to 23. The paper gives those hours only as a figure.
version: 1
name: jordehi-dr
description: >-
  Jordehi's island with 40% of its demand curtailable. All but three incentives are stand-ins.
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
        power: [8.73, 8.54, 8.47, 9.03, 8.79, 8.81, 10.12, 10.93, 11.19, 11.78, 12.08, 12.13, 13.92,
                15.27, 15.36, 15.69, 16.13, 16.14, 15.56, 15.51, 14, 13.03, 9.82, 9.45]
      - kind: wind
        power: [0, 0, 0, 0, 0.63, 0.8, 0.62, 0.71, 0.68, 0.35, 0.62, 0.36, 0.4, 0.37, 0, 0, 0.05,
                0.04, 0, 0, 0.57, 0.6, 0, 0]
      - kind: pv
        power: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.75, 0.81, 1.2, 1.23, 1.28, 1, 0.78, 0.71, 0.92,
                0, 0, 0, 0]
      - kind: curtailment
        name: shedding
        incentive: 200
        max: [5.238, 5.124, 5.082, 5.418, 5.274, 5.286, 6.072, 6.558, 6.714, 7.068, 7.248, 7.278,
              8.352, 9.162, 9.216, 9.414, 9.678, 9.684, 9.336, 9.306, 8.4, 7.818, 5.892, 5.67]
  - name: responsive-load
    kind: contractor
    devices:
      - kind: curtailment
        incentive: [27.3, 26.7, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50,
                    50, 50, 50, 50, 29.6]
        max: [3.492, 3.416, 3.388, 3.612, 3.516, 3.524, 4.048, 4.372, 4.476, 4.712, 4.832, 4.852,
              5.568, 6.108, 6.144, 6.276, 6.452, 6.456, 6.224, 6.204, 5.6, 5.212, 3.928, 3.78]
