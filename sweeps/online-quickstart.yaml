# Online accumulation with perturbed images and an optimised trigger, on 5,000 MNIST images.
format_version: 1
seed: 0
data: {name: mnist-5k}
model: {name: small-cnn}
burn_in: {epochs: 10}
attack:
  setting: online
  trigger: optimised
  epsilon: 0.1
  craft_steps: 4
  lambda: 1
  steps: 3
  momentum: 0.9
search:
  trials: 24
  objective: drop
  min_accuracy: 90
  space:
    attack.lambda: {low: 0.05, high: 5, log: true}
    attack.steps: {low: 1, high: 20}
    attack.momentum: {low: 0.7, high: 1.15}
defence: {name: none}
