"""The tasks of the comparison."""

from functools import partial

from benchmarks.convergence.tasks import convex, images, language, policy, pretrained, tables
from benchmarks.convergence.tasks.task import ERROR, LOSS, Task

TASKS = {
    "toy-weibull": Task(convex.toy, 4000, LOSS, 3e-3),
    "heart": Task(partial(convex.logistic, "heart"), 5000, LOSS, 3e-3),
    "australian": Task(partial(convex.logistic, "australian"), 5000, LOSS, 3e-3),
    "a9a": Task(partial(convex.logistic, "a9a"), 5000, LOSS, 1e-2),
    "regression": Task(tables.regression, 2000, LOSS, 0.1),
    "costs": Task(tables.costs, 4000, LOSS, 1e-2),
    "zipf": Task(tables.zipf, 1500, LOSS, 0.1),
    "policy": Task(policy.reinforce, 800, LOSS, 1e-2),
    "mnist-corrupted": Task(images.corrupted, 1500, ERROR, 1e-2),
    "resnet": Task(images.resnet, 600, ERROR, 3e-2),
    "llama": Task(language.llama, 800, LOSS, 1e-2, matrix_guess=1e-2),
    "lora": Task(pretrained.lora, 250, ERROR, 3e-3),
    "fine-tuning": Task(pretrained.full, 200, ERROR, 1e-4),
    "diabetes": Task(partial(convex.logistic, "diabetes"), 5000, LOSS, 3e-3, held_out=True),
    "w8a": Task(partial(convex.logistic, "w8a"), 3000, LOSS, 0.1, held_out=True),
    "defaults": Task(tables.defaults, 3000, LOSS, 1e-2, held_out=True),
    "ratings": Task(tables.ratings, 2000, LOSS, 1e-2, held_out=True),
    "vae": Task(images.autoencoder, 1200, LOSS, 3e-3, held_out=True, matrix_guess=1e-2),
    "lstm": Task(language.lstm, 1000, LOSS, 3e-2, held_out=True, matrix_guess=3e-2),
    "spikes": Task(language.spikes, 1000, LOSS, 1e-2, held_out=True, matrix_guess=1e-2),
    "gpt2": Task(language.gpt2, 800, LOSS, 1e-3, held_out=True, matrix_guess=3e-3),
    "convnet": Task(language.convnet, 1000, LOSS, 1e-2, held_out=True, matrix_guess=1e-2),
    "flow": Task(images.flow, 1000, LOSS, 1e-2, held_out=True, matrix_guess=1e-2),
}
