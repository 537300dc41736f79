name: live
time: {step: 6h, start: 2027-01-28, zone: Asia/Tokyo, live: {gate: '13:00'}}
market:
  tolerance: 0.000001
  deadline: 200
  charges:
    - {kind: peak_charge, price: 0.5, period: month}
    - {kind: vat, rate: 0.2}
agents:
  - name: utility
    kind: utility
    devices: [{kind: grid, buy: [0.3, 0.4, 0.2, 0.1], max_import: 100}]
  - name: flat
    kind: household
    devices: [{kind: fixed_load, power: {file: flat.csv, unit: kW}}]
  - name: villa
    kind: household
    devices:
      - {kind: fixed_load, power: 2}
      - {kind: battery, capacity: 12, max_charge: 2, max_discharge: 2, initial: 3, wear: 0.01}
  - name: washer
    kind: household
    devices: [{kind: interruptible, energy: 9, max_power: 1, window: 18:00-06:00}]
  - name: rota
    kind: household
    strategy: rota:Rota
