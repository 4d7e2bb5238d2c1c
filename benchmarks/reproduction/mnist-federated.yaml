# The paper's federated attack under clipping on MNIST, with stronger attacks beside it.
format_version: 1
seed: 201
data: {name: mnist}
model: {name: small-cnn}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {validation_batch: 100}
defence: {name: clip, price_rounds: 10}
search:
  sampler: grid
  repeats: 5
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no floor
  cases:
    paper:
      attack.lambda: 0.08
      attack.steps: 1000
      space:
        defence.bound: [1e30, 1]  # 1e30 never clips
    paper, 200 steps:
      attack.lambda: 0.08
      attack.steps: 200
      defence.bound: 1e30
    paper, 200 steps, trigger in linf:
      attack.lambda: 0.08
      attack.steps: 200
      defence.bound: 0.1
      defence.trigger_norm: linf
    lookahead:
      attack.strategy: lookahead
      attack.steps: 200
      attack.rehearse_every: 5
      space:
        defence.bound: [1e30, 1, 0.1]
    flatten:
      attack.strategy: flatten
      attack.steps: 1000
      attack.rehearse_every: 5
      defence.bound: 0.1
