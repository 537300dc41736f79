name: newcomer
kind: household
devices: [{kind: fixed_load, power: 1}]
