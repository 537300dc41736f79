# The profiles are generated and the rates are made up.
version: 1
seed: 1
name: forecasts
description: Six homes that trade a day ahead on forecasts, and again every six hours.
time: {start: 2027-05-10, days: 2, step: 1h, zone: Europe/Berlin, intraday: 6h, nowcast: true}
units: {power: kW, currency: EUR}

agents:
  - name: utility
    kind: utility
    devices:
      - kind: grid
        buy: {periods: {night: {value: 0.18, window: '22:00-06:00'}, day: 0.32}}
        sell: 0.07
        max_import: 60
        max_export: 40
  - name: flat
    kind: household
    count: 3
    # An error lasts about four hours, and half of it is the same for the whole street.
    forecast: &errors {kind: error, size: 0.4, hours: 4, shared: 0.5}
    devices:
      - &load {kind: fixed_load, power: {generate: household, scale: {uniform: [0.4, 0.8]}}}
  - name: battery-home
    kind: household
    count: 3
    forecast: *errors
    delivery: meter
    devices:
      - *load
      - {kind: pv, power: {generate: solar, scale: {uniform: [4, 7]}}}
      - {kind: battery, capacity: 10, max_charge: 4, max_discharge: 4, initial: 3,
         charge_efficiency: 0.95, discharge_efficiency: 0.95, wear: 0.02}
