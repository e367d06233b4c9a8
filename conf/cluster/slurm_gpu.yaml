# @package _global_
device: gpu
cluster: {kind: slurm, workers: 4, cores: 4, gpu: true, memory: 16GB, walltime: "01:00:00"}
