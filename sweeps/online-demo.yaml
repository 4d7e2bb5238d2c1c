# The paper's attack and look-ahead on a stream of images that may each change by 0.2 a pixel.
format_version: 4
seed: 0
data: {name: mnist-5k}
defence: {name: none}
attack: {setting: online, trigger: optimised, epsilon: 0.2, craft_steps: 5, strategy: lookahead, steps: 40}
search:
  trials: 16
  objective: drop
  max_accuracy_loss: 5
  cases:
    paper:
      attack.strategy: accumulative
      space:
        attack.lambda: {low: 0.05, high: 5, log: true}
        attack.steps: {low: 1, high: 20}
        attack.momentum: {low: 0.7, high: 1.1}
    lookahead:
      attack.strategy: lookahead
      space:
        attack.lambda: {low: 0.1, high: 3, log: true}
        attack.steps: {low: 20, high: 60}
        attack.own_momentum: {low: 0.5, high: 0.9}
