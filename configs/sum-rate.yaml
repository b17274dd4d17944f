# Share a power budget among four interfering links, whose gains are known only by estimates.
seed_everything: 0
model:
  learning_rate: 0.01
data:
  links: 4
  noise: 0.1
  budget: 2.0
  samples: 12000
  bias: 0.5
  error: 0.5
  batch_size: 64
trainer:
  max_epochs: 8
