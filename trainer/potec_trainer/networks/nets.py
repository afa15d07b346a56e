"""A `Net` maps encoded records to a matrix, in torch and in ONNX. Small nets combine into a model's outputs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor, nn
from torch.nn import functional

from potec.features.encoder import Encoded, Encoder
from potec_trainer.networks.graph import Graph

CHUNK = 8192


class Inputs(NamedTuple):
    """`Encoded`, as tensors."""

    values: Tensor
    offsets: Tensor
    tokens: Tensor
    weights: Tensor


def inputs(encoded: Encoded, rows: NDArray[np.integer[Any]]) -> Inputs:
    part = encoded.take(rows)
    return Inputs(*map(torch.as_tensor, (part.values, part.offsets, part.tokens.astype(np.int64), part.weights)))


def bag(table: Tensor, x: Inputs, sparse: bool = False) -> Tensor:
    """The weighted sum of each row's tokens' vectors."""
    if table.requires_grad and table.is_cpu and not sparse and torch.is_grad_enabled():
        summed: Tensor = _SparseProduct.apply(table, x)  # type: ignore[no-untyped-call]
        return summed
    return functional.embedding_bag(
        x.tokens, table, x.offsets, mode="sum", per_sample_weights=x.weights, include_last_offset=True, sparse=sparse
    )


class _SparseProduct(torch.autograd.Function):
    """On a CPU, embedding_bag sorts the tokens for its gradient, which costs several times this product."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, x: Inputs) -> Tensor:
        ctx.bags = csr_array((x.weights.numpy(), x.tokens.numpy(), x.offsets.numpy()), (len(x.values), len(table)))
        return bag(table, x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.bags.T @ gradients[0].numpy()), None


class Net(nn.Module, ABC):
    @abstractmethod
    def forward(self, x: Inputs) -> Tensor:
        """[rows, outputs]"""

    @abstractmethod
    def nodes(self, graph: Graph) -> str:
        """Adds the nodes that compute `forward`, and returns the last one's name."""

    def write(self, graph: Graph) -> str:
        return graph.once(self, self.nodes)

    @torch.no_grad()
    def apply_to(self, encoded: Encoded, rows: NDArray[np.integer[Any]]) -> Tensor:
        """`forward` in chunks, with no gradient."""
        starts = range(0, max(len(rows), 1), CHUNK)
        return torch.cat([self(inputs(encoded, rows[start : start + CHUNK])) for start in starts])


class Linear(Net):
    """Linear in the values and in the tokens. A part that is None is left out."""

    def __init__(self, by_value: Tensor, by_token: Tensor | None, bias: Tensor, sparse: bool = False) -> None:
        super().__init__()
        self.by_value, self.bias, self.sparse = nn.Parameter(by_value), nn.Parameter(bias), sparse
        self.by_token = None if by_token is None else nn.Parameter(by_token)

    @classmethod
    def random(cls, encoder: Encoder, outputs: int, deviation: float = 0.1, sparse: bool = False) -> "Linear":
        by_value = torch.randn(encoder.width, outputs) * min(3 * deviation, encoder.width**-0.5)
        by_token = torch.randn(encoder.vocabulary, outputs) * deviation if encoder.vocabulary > 1 else None
        return cls(by_value, by_token, torch.zeros(outputs), sparse)

    @classmethod
    def constant(cls, encoder: Encoder, output: Tensor) -> "Linear":
        return cls(torch.zeros(encoder.width, len(output)), None, output)

    def forward(self, x: Inputs) -> Tensor:
        dense = torch.addmm(self.bias, x.values, self.by_value)
        return dense if self.by_token is None else dense + bag(self.by_token, x, self.sparse)

    def nodes(self, graph: Graph) -> str:
        return graph.linear(self.by_value, self.by_token, self.bias)


class Tower(Net):
    """A network with ReLU between its layers. `sizes` are the hidden layers' widths, then the output's."""

    def __init__(self, encoder: Encoder, sizes: Sequence[int], sparse: bool = False) -> None:
        super().__init__()
        self.first = Linear.random(encoder, sizes[0], sparse=sparse)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))

    def forward(self, x: Inputs) -> Tensor:
        hidden: Tensor = self.first(x)
        for layer in self.layers:
            hidden = layer(hidden.relu())
        return hidden

    def nodes(self, graph: Graph) -> str:
        hidden = self.first.write(graph)
        for layer in self.layers:
            weight, bias = layer.parameters()
            hidden = graph.op("Gemm", graph.op("Relu", hidden), weight, bias, transB=1)
        return hidden


class Mapped(Net):
    """Another net's output times a matrix, or times a vector member by member, plus a bias."""

    def __init__(self, inner: Net, weight: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        self.inner, self.weight = inner, nn.Parameter(weight)
        self.bias = nn.Parameter(torch.zeros(weight.shape[-1]) if bias is None else bias)

    def forward(self, x: Inputs) -> Tensor:
        inner: Tensor = self.inner(x)
        return (inner @ self.weight if self.weight.ndim == 2 else inner * self.weight) + self.bias

    def nodes(self, graph: Graph) -> str:
        if not self.weight.any():
            return graph.repeated(self.bias)
        product = graph.op("MatMul" if self.weight.ndim == 2 else "Mul", self.inner.write(graph), self.weight)
        return graph.op("Add", product, self.bias) if self.bias.any() else product


class Joined(Net):
    """Nets side by side."""

    def __init__(self, *parts: Net) -> None:
        super().__init__()
        self.parts, self._registered = parts, nn.ModuleList(parts)

    def forward(self, x: Inputs) -> Tensor:
        return torch.cat([part(x) for part in self.parts], dim=1)

    def nodes(self, graph: Graph) -> str:
        return graph.op("Concat", *(part.write(graph) for part in self._flattened()), axis=1)

    def _flattened(self) -> list[Net]:
        return [net for part in self.parts for net in (part._flattened() if type(part) is Joined else [part])]


class Summed(Joined):
    """The sum of nets with equally many outputs."""

    def forward(self, x: Inputs) -> Tensor:
        return torch.stack([part(x) for part in self.parts]).sum(dim=0)

    def nodes(self, graph: Graph) -> str:
        return graph.op("Sum", *(part.write(graph) for part in self.parts))
