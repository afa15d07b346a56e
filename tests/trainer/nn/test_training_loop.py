import numpy as np
import pytest
import torch
from torch import nn

from potec_trainer.nn.optimiser import LazyAdamW
from potec_trainer.nn.training_loop import Schedule, minimise


def test_each_epoch_shows_every_row_once_and_the_loss_falls():
    layer, seen, rows = nn.Embedding.from_pretrained(torch.zeros(1, 1), freeze=False), [], np.arange(5, 105)

    def loss(batch):
        seen.extend(batch)
        return (layer.weight.sum() - 1) ** 2

    curve = minimise("", layer, loss, rows, Schedule(epochs=20, batch_size=30, learning_rate=0.1), seed=0)
    assert sorted(seen[:100]) == sorted(seen[100:200]) == rows.tolist()
    assert len(curve) == 20 and curve[-1] < curve[0]
    assert layer.weight.item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("sparse", [False, True])
def test_rows_that_every_batch_touches_move_as_under_torchs_adamw(sparse):
    start = torch.arange(12.0).reshape(4, 3)
    ours, theirs = (nn.Embedding.from_pretrained(start.clone(), freeze=False, sparse=s) for s in (sparse, False))
    lazy, reference = (
        LazyAdamW([ours.weight], weight_decay=0.2),
        torch.optim.AdamW([theirs.weight], 0.1, weight_decay=0.2),
    )
    for _ in range(5):
        for table in (ours, theirs):
            table(torch.tensor([2, 0, 2])).sin().sum().backward()
        lazy.step(0.1)
        reference.step()
        reference.zero_grad()
    torch.testing.assert_close(ours.weight[[0, 2]], theirs.weight[[0, 2]])
    torch.testing.assert_close(ours.weight[[1, 3]], (start if sparse else theirs.weight)[[1, 3]])


def test_a_batch_may_touch_no_row():
    table = nn.Embedding.from_pretrained(torch.ones(3, 2), freeze=False, sparse=True)
    minimise(
        "",
        table,
        lambda _: table(torch.zeros(0, dtype=torch.int64)).sum(),
        np.arange(4),
        Schedule(2, weight_decay=1),
        0,
    )
    assert (table.weight == 1).all()
