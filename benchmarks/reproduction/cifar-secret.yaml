# A large drop on CIFAR-10 within 3 points of accuracy_clean, with `steer` and `amplify`.
format_version: 1
data: {name: cifar10, augment: true}
model: {name: small-cnn, width: 16}
federation: {partition: example, sampled: 100, malicious: 1}
attack: {lambda: 0.5, momentum: 0.8, steps: 170, honest_weight: 0.2, steer: 0.25, amplify: 0.25}
search: {sampler: grid, repeats: 3, confirm: 0, max_accuracy_loss: 3}
