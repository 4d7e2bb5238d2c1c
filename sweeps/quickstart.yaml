# Federated accumulation with a clean trigger, on 5,000 MNIST images.
seed: 0
data: {name: mnist-5k}
model: {name: small-cnn}
burn_in: {epochs: 10}
attack:
  setting: federated
  trigger: clean
  lambda: 0.5
  steps: 100
  momentum: 0.75
  honest_weight: 0.1
  validation_batch: 250
  # These three go beyond the paper: a cap on each push, a larger trigger gradient, and timing.
  steer: 0.25
  amplify: 0.12
  fire_at: 55
search:
  trials: 24
  objective: drop
  min_accuracy: 90
  space:
    attack.lambda: {low: 0.25, high: 1.5, log: true}
    attack.steps: {low: 10, high: 130}
    attack.momentum: {low: 0.6, high: 0.85}
defence: {name: none}
