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
  momentum: 0.9
  honest_weight: 0.1
  # These three go beyond the paper.
  steer: 0.15
  amplify: 0.08
  fire_at: 55
search:
  trials: 24
  objective: drop
  min_accuracy: 90
  space:
    attack.lambda: {low: 0.05, high: 1, log: true}
    attack.steps: {low: 10, high: 150}
    attack.momentum: {low: 0.5, high: 0.95}
defence: {name: none}
