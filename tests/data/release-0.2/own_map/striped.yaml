model: {name: "striped.py:Striped", L: 4, beta: 0.4}
run: {warmup: 4, samples: 4, tensorboard: false, progress: false}
observables: [order_parameter]
