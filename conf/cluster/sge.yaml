kind: sge
workers: 16
cores: 1
memory: 2GB
walltime: "01:00:00"
