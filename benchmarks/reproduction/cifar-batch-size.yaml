# Table 3's reversed gradient, with the paper's burn-in. Run it again with
# --set burn_in.batch_size=256, which is the batch size of the authors' code.
format_version: 1
seed: 201
data: {name: cifar10, augment: true, stream: 0}
model: {name: small-cnn}
burn_in: {epochs: 40}
federation: {partition: example, sampled: 100, malicious: 1}
attack: {strategy: greedy, steps: 0}
search:
  sampler: grid
  confirm: 0
  baselines: false
  min_accuracy: 0  # the paper's federated runs have no floor
  space:
    attack.scale: [10, 20, 40, 80]
