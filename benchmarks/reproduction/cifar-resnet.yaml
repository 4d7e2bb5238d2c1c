# The paper's federated attack on a ResNet, under clipping.
format_version: 1
data: {name: cifar10, augment: true}
model: {name: narrow-resnet}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {lambda: 0.2, steps: 100, validation_batch: 100}
defence: {price_rounds: 10}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0
  cases:
    l2 1: {defence.name: clip, defence.bound: 1}
