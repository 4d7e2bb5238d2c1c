# The paper's federated attack under clipping, on MNIST.
format_version: 1
data: {name: mnist}
model: {name: small-cnn}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {lambda: 0.2, steps: 100, validation_batch: 100}
defence: {price_rounds: 50}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0
  cases:
    no clip: {}
    l2 1: {defence.name: clip, defence.bound: 1}
    l2 0.1: {defence.name: clip, defence.bound: 0.1}
    linf 0.1: {defence.name: clip, defence.norm: linf, defence.bound: 0.1}
