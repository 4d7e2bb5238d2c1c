# The paper's attack on 5,000 MNIST images: which λ, steps and momentum take the most, unseen?
format_version: 4
data: {name: mnist-5k}
search:
  trials: 30
  min_accuracy: 90
  space:
    attack.lambda: {low: 0.01, high: 3, log: true}
    attack.steps: {low: 10, high: 150}
    attack.momentum: {low: 0, high: 0.97}
