import numpy as np
import pytest
import torch

from potec.errors import BrokenModelError
from potec.records import Log
from potec_trainer.data.building import from_records
from potec_trainer.nn.layers import Affine, Linear
from potec_trainer.policies.export import checked_graph

DATA = from_records([Log({"x": n / 3, "kind": f"k{n % 3}"}, "a", 0, 1) for n in range(20)])


def test_a_graph_that_differs_from_torch_is_refused():
    class Mistranslated(Affine):
        def nodes(self, graph):
            return graph.op("Neg", super().nodes(graph))

    net = Mistranslated(Linear.random(DATA.context_encoder, 4), torch.ones(4))
    with pytest.raises(BrokenModelError, match="disagree"):
        checked_graph({"query": net}, DATA.context_encoder, DATA.contexts, np.arange(20))


def test_a_network_that_diverged_is_refused():
    net = Linear.constant(DATA.context_encoder, torch.tensor([np.nan]))
    with pytest.raises(BrokenModelError, match="not finite"):
        checked_graph({"query": net}, DATA.context_encoder, DATA.contexts, np.arange(20))
