# Choose the powers of ten links that all disturb each other, under Rayleigh fading.
seed_everything: 0
model:
  learning_rate: 0.003
data:
  links: 10
  noise: 1.0
  cap: 1.0
  samples: 10000
  batch_size: 48
trainer:
  max_epochs: 4
