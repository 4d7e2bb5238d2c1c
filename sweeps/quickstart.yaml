# Federated accumulation with a clean trigger, on 5,000 MNIST images.
format_version: 1
seed: 0
data: {name: mnist-5k}
model: {name: small-cnn}
burn_in: {epochs: 10}
attack:
  setting: federated
  trigger: clean
  lambda: 1
  steps: 90
  momentum: 0.78
  honest_weight: 0.1
  validation_batch: 400
  # These three go beyond the paper: a cap on each push, a larger trigger gradient, and timing.
  steer: 0.25
  amplify: 0.12
  fire_at: 55
search:
  trials: 24
  objective: drop
  min_accuracy: 90
  space:
    attack.lambda: {low: 0.6, high: 2, log: true}
    attack.steps: {low: 10, high: 90}
    attack.momentum: {low: 0.7, high: 0.84}
defence: {name: none}
