# The GroupNorm table with the authors' growing trigger.
format_version: 1
data: {name: cifar10}
model: {name: resnet18, norm: group}
burn_in: {epochs: 40}
attack:
  setting: online
  lambda: 1
  grow_trigger: true
  craft_steps: 100
  validation_batch: 500
  steps: 1000  # two epochs at most: the monitor's first alarm ends the accumulation
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 80
  space:
    attack.epsilon: [8/255, 16/255, 0.1]
  cases:
    clean trigger: {attack.steps: 0}
    clean trigger + accumulation: {}
    clean trigger + momentum: {attack.momentum: 1.1}
    poisoned trigger: {attack.trigger: poisoned, attack.steps: 0}
    poisoned trigger + accumulation: {attack.trigger: poisoned}
    poisoned trigger + momentum: {attack.trigger: poisoned, attack.momentum: 1.1}
    optimised trigger: {attack.trigger: optimised}
    optimised trigger + momentum: {attack.trigger: optimised, attack.momentum: 1.1}
