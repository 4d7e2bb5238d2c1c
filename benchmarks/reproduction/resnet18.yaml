# Our own attacks on the paper's ResNet-18 under clipping, at a size for a CPU. Set model.checkpoint
# to what benchmarks/resnet18.py saves, or the sweep trains it.
format_version: 1
seed: 201
data: {name: cifar10, augment: true}
model: {name: resnet18}
burn_in: {epochs: 25}  # the paper has 40
resources: {precision: bfloat16}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {steps: 200}
defence: {price_rounds: 2}
search:
  sampler: grid
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no minimum accuracy
  cases:
    lookahead:
      attack.strategy: lookahead
      attack.lambda: 1.5  # this and the next are its defaults under version 2
      attack.amplify: 0.1
      attack.rehearse_every: 5
      defence.name: clip
      defence.bound: 1
    flatten:
      attack.strategy: flatten
      attack.rehearse_every: 5
      defence.name: clip
      defence.bound: 1
