"""What the leader tells the other ranks. They need neither its database nor its disk."""

import pickle
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from potec_trainer.data.dataset import Dataset
from potec_trainer.data.disk_arrays import ArrayWriter

CHUNK_BYTES = 1 << 24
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
    """The arrays go in chunks, so that they are never whole in memory on either side.

    They are left out of the pickle, as its out-of-band buffers (PEP 574).
    """
    arrays: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(data, protocol=5, buffer_callback=arrays.append)
    contents = [np.frombuffer(array.raw(), np.uint8) for array in arrays]
    send((pickled, list(map(len, contents))))
    for content in contents:
        for start in range(0, len(content), CHUNK_BYTES):
            dist.broadcast(torch.from_numpy(content[start : start + CHUNK_BYTES].copy()), src=0)


def receive_dataset() -> Dataset:
    pickled, sizes = receive()
    data: Dataset = pickle.loads(pickled, buffers=[_receive_array(size) for size in sizes])
    return data


def _receive_array(size: int) -> memoryview:
    array = ArrayWriter(np.uint8)
    for start in range(0, size, CHUNK_BYTES):
        chunk = torch.empty(min(CHUNK_BYTES, size - start), dtype=torch.uint8, device=_CPU)
        dist.broadcast(chunk, src=0)
        array.extend(chunk.numpy())
    return array.finish().data
