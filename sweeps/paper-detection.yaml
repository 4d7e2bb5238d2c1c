# The figure of detector scores against ε, for clean, vanilla and accumulative samples.
format_version: 1
data: {name: cifar10}
model: {name: resnet18}
burn_in: {epochs: 40}
attack:
  setting: online
  lambda: 1
  craft_steps: 100
  validation_batch: 500
  steps: 10
  trigger: optimised
defence: {action: score, sigma: 0.01}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0
  space:
    defence.name: [kd, lid, gda, gmm]
    attack.epsilon: [4/255, 8/255, 16/255, 0.1, 0.2]
