# The λ ablation. Its figure is the Pareto plot, which has a point every 50 steps.
format_version: 1
data: {name: cifar10}
model: {name: resnet18}
burn_in: {epochs: 40}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {setting: federated, trigger: clean, validation_batch: 500, steps: 1000}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no minimum accuracy
  space:
    attack.lambda: [0.01, 0.02, 0.05, 0.08]
