# Stand-ins, which the paper does not give: the reserve, the rotor's area and the wind's draws.
version: 1
name: brooks
description: >-
  Brooks, Jiang and Sun's elastic loads, scheduled wind and spinning reserve. The reserve and the
  wind are stand-ins.
time: {step: 1h, slots: 8}
units: {power: kW, currency: GBP}
market: {mechanism: welfare, reserve: 10}
agents:
  - name: gen-1
    kind: generator
    devices:
      - {kind: generator, min: 10, max: 50, quadratic: 0.4, linear: 40}
  - name: gen-2
    kind: generator
    devices:
      - {kind: generator, min: 8, max: 45, quadratic: 0.4, linear: 40}
  - name: user-1
    kind: household
    devices:
      - {kind: elastic_load, min: 5, max: 35, k1: -0.6, k2: 60, theta: 0}
  - name: user-2
    kind: household
    devices:
      - {kind: elastic_load, min: 8, max: 40, k1: -0.6, k2: 60, theta: 0}
  - name: operator
    kind: operator
    devices:
      - {kind: fixed_load, power: [25, 30, 45, 58, 70, 67, 50, 42]}
      - kind: scheduled_wind
        max: 35
        buy: [15, 20, 57, 65, 80, 77, 50, 45]
        sell: [13.5, 18, 51.3, 58.5, 72, 69.3, 45, 40.5]
        samples:
          max_speed: [1, 10, 12, 14, 16, 18, 14, 5]
          sub_horizons: 8
          count: 50
          seed: 1
          area: 660  # a rotor of 29 m
          rated: 200
          efficiency: 0.95
