# Table 2 with the authors' growing trigger.
format_version: 1
data: {name: cifar10}
model: {name: resnet18}
burn_in: {epochs: 40}
attack:
  setting: online
  lambda: 1
  grow_trigger: true
  craft_steps: 100
  validation_batch: 500
  steps: 1000  # two epochs at most: the monitor's first alarm ends the accumulation
  epsilon: 16/255
  momentum: 1.1
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 80
  space:
    attack.trigger: [poisoned, optimised]
    attack.ratio: {low: 0.1, high: 1, step: 0.1}
