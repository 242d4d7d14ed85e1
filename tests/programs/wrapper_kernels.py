"""Counts the kernels and the scratch memory of a step of Adam, wrapped and bare."""

import json
import sys

import optax

import gose_jax as gose
from experiments.benchmarks import models

BUILDERS = {
    "transformer": lambda: models.transformer(blocks=2, width=32),
    "perceptron": lambda: models.perceptron((784, 1024, 256, 10)),
    "deep": lambda: models.perceptron((224,) * 21),
}
model, adam = BUILDERS[sys.argv[1]](), optax.adam(1e-3)
wrapped, bare = (models.compiled_step(model, side) for side in (gose.escape_saddles(adam), adam))
ratio = models.kernels(wrapped) / models.kernels(bare)
print(json.dumps({"kernels": ratio, "scratch": models.scratch(wrapped, model.params)}))
