# The tutorial's instance: one signal of four entries, seen through a random 6 by 4 matrix.
# It is trained and tested on that one signal, so it shows only that the gradient flows.
model:
  start: identity
  learning_rate: 0.02
  decay: false
data:
  source: paper
  noise: 0
trainer:
  max_epochs: 300
  check_val_every_n_epoch: 10
