# The paper's attack and look-ahead, on 5,000 MNIST images, against a server that clips.
format_version: 4
seed: 0
data: {name: mnist-5k}
defence: {name: clip, norm: l2, bound: 1}
attack: {setting: federated, trigger: clean, strategy: lookahead, steps: 150}
search:
  trials: 18
  objective: drop
  max_accuracy_loss: 5
  race: 3
  cases:
    paper:
      attack.strategy: accumulative
      attack.honest_weight: 0.2
      space:
        attack.lambda: {low: 0.1, high: 2, log: true}
        attack.steps: {low: 20, high: 200}
        attack.momentum: {low: 0.7, high: 0.9}
    lookahead:
      attack.strategy: lookahead
      # With less shrinking and a larger trigger gradient, an ordinary batch does less of the harm.
      attack.shrink: 0.004
      attack.amplify: 0.4
      space:
        attack.lambda: {low: 0.1, high: 2, log: true}
        attack.steps: {low: 140, high: 230}
        attack.own_momentum: {low: 0.5, high: 0.9}
