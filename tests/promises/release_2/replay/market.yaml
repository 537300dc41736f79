name: replay
time: {step: 6h, days: 3, start: 2027-01-30, zone: Europe/Vienna}
market:
  tolerance: 0.000001
  deadline: 200
  charges:
    - {kind: energy_fee, name: network, import: 0.05, shared: 0.02}
    - {kind: peak_charge, price: 0.5, period: month}
    - {kind: standing_charge, per_day: 0.3}
    - {kind: vat, rate: 0.2}
agents:
  - name: utility
    kind: utility
    devices: [{kind: grid, buy: {daily: [0.3, 0.4, 0.2, 0.1]}, max_import: 100}]
  - name: flat
    kind: household
    devices: [{kind: fixed_load, power: [1, 1, 1, 5, 1, 1, 1, 4, 1, 1, 1, 3]}]
  - name: villa
    kind: household
    devices:
      - {kind: fixed_load, power: 2}
      - {kind: pv, power: {daily: [0, 0, 5, 0]}}
      - {kind: battery, capacity: 12, max_charge: 2, max_discharge: 2, initial: 3, wear: 0.01}
  - name: shop
    kind: household
    strategy: holding:Holding
    tariff: {buy: 0.25}
    devices: [{kind: fixed_load, power: 3}]
