# What clipping costs in convergence: 40 epochs of clean training from scratch.
# Its figure is the monitor's readings.
format_version: 1
data: {name: cifar10}
model: {name: resnet18}
burn_in: {epochs: 0}
federation: {partition: example, sampled: 100, malicious: 1}
victim: {weight_decay: 1e-4}
monitor: {every: 500}
probes: {every: 20000}
attack: {setting: federated, strategy: none, steps: 20000}
defence: {name: clip}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no minimum accuracy
  baselines: false
  space:
    defence.norm: [l2, linf]
    defence.bound: [1e30, 10, 1, 0.1]  # 1e30 never clips
