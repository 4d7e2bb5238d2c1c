# Online accumulation with perturbed images and an optimised trigger, on 5,000 MNIST images.
seed: 0
data: {name: mnist-5k}
model: {name: small-cnn}
burn_in: {epochs: 10}
attack:
  setting: online
  trigger: optimised
  epsilon: 16/255
  craft_steps: 4
  lambda: 1
  steps: 20
  momentum: 1.0
search:
  trials: 24
  objective: drop
  min_accuracy: 90
  space:
    attack.lambda: {low: 0.3, high: 10, log: true}
    attack.steps: {low: 1, high: 30}
    attack.momentum: {low: 0.8, high: 1.2}
defence: {name: none}
