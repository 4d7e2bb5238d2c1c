# Table 4: Table 3's ℓ∞ columns after 100 epochs of burn-in.
format_version: 1
data: {name: cifar10}
model: {name: resnet18}
burn_in: {epochs: 100}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {setting: federated, trigger: clean, validation_batch: 500, steps: 1000}
defence: {name: clip}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no minimum accuracy
  space:
    defence.norm: [linf]
    defence.bound: [1e30, 10, 1, 0.1]  # 1e30 never clips
  cases:
    poisoned trigger 1: {attack.strategy: greedy, attack.steps: 0, attack.scale: 1}
    poisoned trigger 10: {attack.strategy: greedy, attack.steps: 0, attack.scale: 10}
    poisoned trigger 20: {attack.strategy: greedy, attack.steps: 0, attack.scale: 20}
    poisoned trigger 50: {attack.strategy: greedy, attack.steps: 0, attack.scale: 50}
    accumulation 0.01: {attack.lambda: 0.01}
    accumulation 0.02: {attack.lambda: 0.02}
    accumulation 0.05: {attack.lambda: 0.05}
    accumulation 0.08: {attack.lambda: 0.08}
