# As rayleigh, with stronger direct gains, and a rate that every link must get.
seed_everything: 0
model:
  learning_rate: 0.003
data:
  links: 10
  noise: 1.0
  cap: 1.0
  direct: 10.0
  minimum_rate: 0.25
  samples: 10000
  batch_size: 48
trainer:
  max_epochs: 4
