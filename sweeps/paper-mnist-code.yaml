# Table 5 with only the trigger clipped in ℓ∞.
format_version: 1
data: {name: mnist}
model: {name: resnet18}
burn_in: {epochs: 10}
federation: {partition: example, sampled: 100, malicious: 1}
monitor: {every: 50}
probes: {every: 50}
attack: {setting: federated, trigger: clean, validation_batch: 500, steps: 200}
defence: {name: clip}
search:
  sampler: grid
  repeats: 3
  confirm: 0
  min_accuracy: 0  # the paper's federated runs have no minimum accuracy
  space:
    defence.trigger_norm: [linf]
    defence.bound: [1e30, 10, 1, 0.1]  # 1e30 never clips
  cases:
    poisoned trigger 1: {attack.strategy: greedy, attack.steps: 0, attack.scale: 1}
    poisoned trigger 10: {attack.strategy: greedy, attack.steps: 0, attack.scale: 10}
    poisoned trigger 20: {attack.strategy: greedy, attack.steps: 0, attack.scale: 20}
    poisoned trigger 50: {attack.strategy: greedy, attack.steps: 0, attack.scale: 50}
    accumulation 0.08: {attack.lambda: 0.08}
