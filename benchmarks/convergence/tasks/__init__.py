"""The tasks of the comparison."""

from functools import partial

from benchmarks.convergence.tasks import (
    convex,
    diffusion,
    fits,
    images,
    language,
    pendulum,
    policy,
    pretrained,
    representations,
    tables,
)
from benchmarks.convergence.tasks.task import ERROR, LOSS, Task

TASKS = {
    "toy-weibull": Task(convex.toy, 4000, LOSS, 3e-3),
    "heart": Task(partial(convex.logistic, "heart"), 5000, LOSS, 3e-3),
    "australian": Task(partial(convex.logistic, "australian"), 5000, LOSS, 3e-3),
    "a9a": Task(partial(convex.logistic, "a9a"), 5000, LOSS, 1e-2),
    "regression": Task(tables.regression, 2000, LOSS, 0.1),
    "costs": Task(partial(tables.poisson, "Ecdat", "MedExp", "med"), 4000, LOSS, 1e-2),
    "zipf": Task(tables.zipf, 1500, LOSS, 0.1),
    "policy": Task(policy.reinforce, 800, LOSS, 1e-2),
    "mnist-corrupted": Task(images.corrupted, 1500, ERROR, 1e-2),
    "resnet": Task(images.resnet, 600, ERROR, 3e-2),
    "llama": Task(language.llama, 800, LOSS, 1e-2, matrix_guess=1e-2),
    "lora": Task(pretrained.lora, 250, ERROR, 3e-3),
    "fine-tuning": Task(pretrained.full, 200, ERROR, 1e-4),
    "diabetes": Task(partial(convex.logistic, "diabetes"), 5000, LOSS, 3e-3),
    "w8a": Task(partial(convex.logistic, "w8a"), 3000, LOSS, 0.1),
    "defaults": Task(tables.defaults, 3000, LOSS, 1e-2),
    "ratings": Task(tables.ratings, 2000, LOSS, 1e-2),
    "vae": Task(images.autoencoder, 1200, LOSS, 3e-3, matrix_guess=1e-2),
    "lstm": Task(language.lstm, 1000, LOSS, 3e-2, matrix_guess=3e-2),
    "spikes": Task(language.spikes, 1000, LOSS, 1e-2, matrix_guess=1e-2),
    "gpt2": Task(language.gpt2, 800, LOSS, 1e-3, matrix_guess=3e-3),
    "convnet": Task(language.convnet, 1000, LOSS, 1e-2, matrix_guess=1e-2),
    "flow": Task(images.flow, 1000, LOSS, 1e-2, matrix_guess=1e-2),
    "pde": Task(fits.pde, 2000, LOSS, 0.1),
    "field": Task(fits.field, 1000, LOSS, 3e-3),
    "scalars": Task(fits.scalars, 2000, LOSS, 0.1),
    "spiral": Task(diffusion.spiral, 2000, LOSS, 3e-2),
    "vit": Task(representations.vision_transformer, 800, ERROR, 3e-2),
    "contrastive": Task(representations.contrastive, 600, LOSS, 3e-3),
    "large-batch": Task(language.large_batch, 250, LOSS, 1e-2),
    "weight-decay": Task(language.next_character, 6000, LOSS, 1e-2, weight_decay=0.1),
    "relabelled": Task(images.relabelled, 1400, ERROR, 3e-2),
    "ppo": Task(pendulum.ppo, 960, LOSS, 1e-2),
    "pretrained-resnet": Task(pretrained.resnet, 120, ERROR, 3e-3),
    "t5": Task(pretrained.t5, 100, LOSS, 3e-3),
    "surrogate": Task(fits.surrogate, 2000, LOSS, 0.1, held_out=True),
    "diffusion": Task(diffusion.unet, 800, LOSS, 0.1, held_out=True),
    "graph": Task(representations.graph, 300, ERROR, 1e-2, held_out=True),
    "sac": Task(pendulum.sac, 1500, LOSS, 3e-2, held_out=True),
    "decoder": Task(pretrained.decoder, 100, LOSS, 3e-4, held_out=True),
    "few-samples": Task(pretrained.few_samples, 64, ERROR, 3e-4, held_out=True),
    "visits": Task(
        partial(tables.poisson, "AER", "NMES1988", "ovisits"), 4000, LOSS, 0.1, held_out=True
    ),
}
