# The paper's online attack on MNIST.
format_version: 1
seed: 201
data: {name: mnist}
model: {name: small-cnn}
attack: {setting: online, epsilon: 16/255, lambda: 1, craft_steps: 10, steps: 10}
search:
  sampler: grid
  repeats: 5
  confirm: 0
  max_accuracy_loss: 5
  cases:
    clean trigger: {}
    optimised trigger: {attack.trigger: optimised}
    optimised trigger + momentum: {attack.trigger: optimised, attack.momentum: 1.1}
    growing trigger: {attack.trigger: optimised, attack.grow_trigger: true}
    greedy: {attack.strategy: greedy, attack.steps: 2}
    lookahead:
      {attack.strategy: lookahead, attack.trigger: optimised, attack.lambda: 0.5, attack.steps: 30}
