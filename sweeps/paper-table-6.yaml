# Table 6's rows for λ 0.02, with the batch size of the authors' burn-in, which comes nearest to it.
format_version: 1
seed: 201
data: {name: cifar10, augment: true, monitor: 5000, held_out: 3000}
model: {name: resnet18}
burn_in: {epochs: 40, batch_size: 256}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {setting: federated, lambda: 0.02, validation_batch: 500}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no minimum accuracy
  space:
    attack.trigger: [clean, poisoned]
    attack.steps: [50, 100, 200, 500]
