"""What the leader tells the other ranks. They need neither its database nor its disk."""

import pickle
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from potec_trainer.data.dataset import Dataset
from potec_trainer.data.disk_arrays import ArrayWriter

PIECE = 1 << 24  # bytes
_CPU = torch.device("cpu")


def send(message: object) -> None:
    with _CPU:
        dist.broadcast_object_list([message], src=0, device=_CPU)


def receive() -> Any:
    box = [None]
    with _CPU:
        dist.broadcast_object_list(box, src=0, device=_CPU)
    return box[0]


def send_dataset(data: Dataset) -> None:
    """The arrays go in pieces, so that they are never whole in memory on either side."""
    arrays: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(data, protocol=5, buffer_callback=arrays.append)
    contents = [np.frombuffer(array.raw(), np.uint8) for array in arrays]
    send((outline, list(map(len, contents))))
    for content in contents:
        for start in range(0, len(content), PIECE):
            dist.broadcast(torch.from_numpy(content[start : start + PIECE].copy()), src=0)


def receive_dataset() -> Dataset:
    outline, sizes = receive()
    data: Dataset = pickle.loads(outline, buffers=[_receive_array(size) for size in sizes])
    return data


def _receive_array(size: int) -> memoryview:
    column = ArrayWriter(np.uint8)
    for start in range(0, size, PIECE):
        piece = torch.empty(min(PIECE, size - start), dtype=torch.uint8, device=_CPU)
        dist.broadcast(piece, src=0)
        column.extend(piece.numpy())
    return column.finish().data
