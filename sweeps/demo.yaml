# The paper's attack and look-ahead, on 5,000 MNIST images, against a server that clips.
format_version: 2
seed: 0
data: {name: mnist-5k}
model: {name: small-cnn}
defence: {name: clip, norm: l2, bound: 1}
attack: {setting: federated, trigger: clean, strategy: lookahead, steps: 150}
search:
  trials: 20
  objective: drop
  max_accuracy_loss: 5
  race: 3
  cases:
    paper:
      attack.strategy: accumulative
      space:
        attack.lambda: {low: 0.1, high: 4, log: true}
        attack.steps: {low: 20, high: 150}
        attack.momentum: {low: 0.6, high: 0.95}
    lookahead:
      attack.strategy: lookahead
      space:
        attack.lambda: {low: 0.25, high: 5, log: true}
        attack.steps: {low: 100, high: 200}
        attack.own_momentum: {low: 0.5, high: 0.9}
