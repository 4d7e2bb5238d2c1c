# Table 6: a clean against a poisoned trigger, by the steps of accumulation.
format_version: 1
data: {name: cifar10}
model: {name: resnet18}
burn_in: {epochs: 40}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {setting: federated, trigger: clean, validation_batch: 500, steps: 500}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no minimum accuracy
  space:
    attack.lambda: [0.01, 0.02]
    attack.trigger: [clean, poisoned]
    attack.steps: [50, 100, 200, 500]
