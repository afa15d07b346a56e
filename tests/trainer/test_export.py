import io
from dataclasses import replace

import numpy as np
import pytest
import torch

from potec.errors import BrokenModelError
from potec.model import FORMAT_VERSION, Model, unpack
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Log
from potec_trainer.data.building import from_records
from potec_trainer.export import checked_graph
from potec_trainer.networks.nets import Linear, Mapped
from tests.support.models import small_model

DATA = from_records([Log({"x": n / 3, "kind": f"k{n % 3}"}, "a", 0, 1) for n in range(20)])


def archive(model):
    out = io.BytesIO()
    model.write_archive(out)
    return out


def test_a_graph_that_differs_from_torch_is_refused():
    class Mistranslated(Mapped):
        def nodes(self, graph):
            return graph.op("Neg", super().nodes(graph))

    net = Mistranslated(Linear.random(DATA.context_encoder, 4), torch.ones(4))
    with pytest.raises(BrokenModelError, match="disagree"):
        checked_graph({"query": net}, DATA.context_encoder, DATA.contexts, np.arange(20))


def test_a_network_that_diverged_is_refused():
    net = Linear.constant(DATA.context_encoder, torch.tensor([np.nan]))
    with pytest.raises(BrokenModelError, match="not finite"):
        checked_graph({"query": net}, DATA.context_encoder, DATA.contexts, np.arange(20))


def test_a_model_decides_alike_from_its_archive_and_from_its_folder(tmp_path):
    model = small_model()
    unpack(archive(model), tmp_path)
    copies = model, Model.read_archive(archive(model)), Model.read_folder(tmp_path)
    first, *others = (ModelPolicy(Runtime(copy), 0.1).consider({"x": 1}).distribution() for copy in copies)
    for other in others:
        assert other.actions == first.actions
        assert other.probabilities == pytest.approx(first.probabilities, rel=1e-5)


def test_a_newer_format_and_a_cut_archive_are_refused():
    model = small_model()
    newer = replace(model, manifest=replace(model.manifest, format_version=FORMAT_VERSION + 1))
    with pytest.raises(BrokenModelError, match="Upgrade potec"):
        Model.read_archive(archive(newer))
    with pytest.raises(BrokenModelError, match="damaged"):
        Model.read_archive(io.BytesIO(archive(model).getvalue()[:-100]))
