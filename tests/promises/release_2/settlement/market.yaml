name: settlement
time: {step: 12h, days: 2, start: 2027-01-31, zone: Europe/Vienna}
market:
  sharing: {key: pro_rata, price: mid_market}
  charges: [{kind: vat, rate: 0.2}]
agents:
  - name: utility
    kind: utility
    devices: [{kind: grid, buy: 0.3, sell: 0.1, max_import: 100, max_export: 100}]
  - {name: ann, kind: household}
  - {name: bob, kind: household}
