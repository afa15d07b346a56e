"""Run by each rank: trains together, and then the leader does so alone. Prints what came of each."""

import json

import numpy as np
import torch
from torch import nn

from potec.records import Log
from potec_trainer.data.building import from_records
from potec_trainer.nn.distributed import messages
from potec_trainer.nn.distributed.ranks import joined, on_every_rank
from potec_trainer.nn.layers import Linear, inputs
from potec_trainer.nn.training_loop import Schedule, minimise


def fit(data):
    torch.manual_seed(0)
    net, unused, seen = Linear.random(data.context_encoder, 1, sparse=True), nn.Linear(1, 1), []

    def loss(batch):
        seen.append(batch.tolist())
        return ((net(inputs(data.contexts, batch))[:, 0] - torch.as_tensor(data.reward[batch])) ** 2).mean()

    curve = minimise("", nn.ModuleList([net, unused]), loss, np.arange(len(data)), Schedule(3, 20, 0.05, 0.1), seed=0)
    parameters = nn.utils.parameters_to_vector(net.parameters()).tolist()
    stepped = [row for batch in seen[-30:] for row in batch]  # the first call only finds out what is sparse
    print(json.dumps({"seen": stepped, "parameters": parameters, "curve": curve}))


messages.CHUNK_BYTES = 100
with joined() as leads:
    if leads:
        dataset = from_records(Log({"x": n / 7, "who": f"u{n % 30}"}, "a", n % 30 / 10, 1) for n in range(200))
        on_every_rank(fit, dataset)
        fit(dataset)
