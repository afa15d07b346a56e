"""Fixed expansions of a record, on which linear models can fit curves and interactions.

Each column belongs to a group, and a model learns for each group how large its coefficients tend to be.
"""

import math
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from potec.features.encoder import Encoded, Encoder
from potec.features.fields import Category, Number, Terms, Vector
from potec_trainer.data.dataset import Indices
from potec_trainer.networks.graph import Graph
from potec_trainer.networks.nets import Inputs, Linear, Net

KNOTS = 5
MOST_CURVED = 32  # numbers that get a curve of their own
WAVES = 48
EDGE = 3.5  # deviations; polynomials are held level beyond this
COMMON_TOKENS = 96
ROOTS = (0.0,), (-1.0, 1.0), (-(3**0.5), 0.0, 3**0.5)  # of the Hermite polynomials of degree 1, 2 and 3


def token_groups(encoder: Encoder) -> Tensor:
    """A group for each field that has many tokens, and group 0 for the rest."""
    groups = np.zeros(encoder.vocabulary, np.int64)
    for group, field in enumerate((field for field in encoder.fields if isinstance(field, Category | Terms)), 1):
        groups[list(field.tokens.values())] = group
    return torch.as_tensor(groups)


def principal_values(encoder: Encoder, encoded: Encoded, rows: Indices, most: int) -> Tensor:
    """[width, up to `most`]: keeps the values as they are if they are few, and their main components otherwise."""
    if encoder.width <= most:
        return torch.eye(encoder.width)
    values = torch.as_tensor(encoded.values[rows])
    variances, axes = torch.linalg.eigh(values.T @ values / len(rows))
    whitened: Tensor = axes / variances.clamp(min=1e-3).sqrt()
    return whitened.flip(1)[:, :most]


def common_tokens(encoder: Encoder, encoded: Encoded, rows: Indices, most: int) -> Tensor:
    """The commonest tokens of the categories."""
    counts = np.bincount(encoded.take(rows).tokens, minlength=encoder.vocabulary)
    tokens = np.array([t for f in encoder.fields if isinstance(f, Category) for t in f.tokens.values()], np.int64)
    tokens = tokens[counts[tokens] >= len(rows) / 200]
    return torch.as_tensor(tokens[np.argsort(-counts[tokens], kind="stable")[:most]])


class Smooth(Net):
    """1, the values, bumps along each number, and random waves across the values and common categories."""

    def __init__(self, encoder: Encoder, encoded: Encoded, rows: Indices) -> None:
        super().__init__()
        numbers = [field.slot for field in encoder.fields if isinstance(field, Number)][:MOST_CURVED]
        slots = torch.tensor(numbers, dtype=torch.int64).repeat_interleave(KNOTS)
        self.bumps = Linear(torch.eye(encoder.width)[:, slots], None, torch.linspace(-2, 2, KNOTS).repeat(len(numbers)))
        self.waves = _waves(encoder, encoded, rows)
        self.requires_grad_(False)
        by_slot = torch.arange(encoder.width)
        for field in encoder.fields:
            if isinstance(field, Vector):
                by_slot[field.slot : field.slot + len(field.means)] = field.slot
        last = torch.full((WAVES,), 2 * encoder.width + 1)
        groups = torch.cat([torch.zeros(1, dtype=torch.int64), 1 + by_slot, 1 + encoder.width + slots, last])
        self.groups = groups.unique(return_inverse=True)[1]
        self.one = Linear.constant(encoder, torch.ones(1)).requires_grad_(False)

    def forward(self, x: Inputs) -> Tensor:
        return torch.cat([self.one(x), x.values, (-0.5 * self.bumps(x) ** 2).exp(), self.waves(x).sin()], dim=1)

    def nodes(self, graph: Graph) -> str:
        parts = [self.one.write(graph), "values"]
        if len(self.bumps.bias):
            distance = self.bumps.write(graph)
            parts.append(graph.op("Exp", graph.op("Mul", graph.op("Mul", distance, distance), torch.tensor(-0.5))))
        return graph.op("Concat", *parts, graph.op("Sin", self.waves.write(graph)), axis=1)


def _waves(encoder: Encoder, encoded: Encoded, rows: Indices) -> Linear:
    tokens = common_tokens(encoder, encoded, rows, COMMON_TOKENS)
    by_token = torch.zeros(encoder.vocabulary, WAVES).index_copy(0, tokens, torch.randn(len(tokens), WAVES))
    waves = Linear(torch.randn(encoder.width, WAVES), by_token if len(tokens) else None, torch.zeros(WAVES))
    spread = waves.apply_to(encoded, rows).std(correction=0, dim=0).mean().clamp(min=1e-3) / 1.2
    scaled = by_token / spread if len(tokens) else None
    return Linear(waves.by_value.detach() / spread, scaled, 2 * math.pi * torch.rand(WAVES))


class Polynomial(Net):
    """Hermite polynomials of the values up to the third degree, and the common categories, in `most` columns."""

    def __init__(self, encoder: Encoder, encoded: Encoded, rows: Indices, most: int) -> None:
        super().__init__()
        tokens = common_tokens(encoder, encoded, rows, min(COMMON_TOKENS, most // 3))
        axes = principal_values(encoder, encoded, rows, min(32, most // 3))
        self.values = Linear(axes, None, torch.zeros(axes.shape[1])).requires_grad_(False)
        self.one = Linear.constant(encoder, torch.ones(1)).requires_grad_(False)
        by_token = torch.zeros(encoder.vocabulary, len(tokens)).index_copy(0, tokens, torch.eye(len(tokens)))
        flags = Linear(torch.zeros(encoder.width, len(tokens)), by_token, torch.zeros(len(tokens)))
        self.flags = flags.requires_grad_(False) if len(tokens) else None
        terms = _terms(axes.shape[1], most - len(tokens))
        # Column 1 + (p - 1) * width + i of the table in `forward` is the polynomial of degree p in value i.
        factors = [[1 + (term.count(i) - 1) * axes.shape[1] + i for i in sorted(set(term))] for term in terms]
        self.factors = torch.tensor([[*columns, 0, 0, 0][:3] for columns in factors]).T
        # A value's own powers are apart from the products of several values, since a curve is commoner than those.
        kinds = [3 * len(term) + len(set(term)) for term in terms]
        groups = torch.cat([torch.tensor(kinds), 100 + token_groups(encoder)[tokens]])
        self.groups = groups.unique(return_inverse=True)[1]

    def forward(self, x: Inputs) -> Tensor:
        z = self.values(x).clamp(-EDGE, EDGE)
        table = torch.cat([self.one(x), z, (z * z - 1) / 2**0.5, z * (z * z - 3) / 6**0.5], dim=1).T.contiguous()
        terms = (table[self.factors[0]] * table[self.factors[1]] * table[self.factors[2]]).T
        return terms if self.flags is None else torch.cat([terms, self.flags(x)], dim=1)

    def nodes(self, graph: Graph) -> str:
        z = graph.op("Clip", self.values.write(graph), torch.tensor(-EDGE), torch.tensor(EDGE))
        a, b, c = (graph.op("Gemm", z, slope, bias) for slope, bias in zip(*self._lines(), strict=True))
        terms = graph.op("Mul", graph.op("Mul", a, b), c)
        return terms if self.flags is None else graph.op("Concat", terms, self.flags.write(graph), axis=1)

    def _lines(self) -> tuple[Tensor, Tensor]:
        """Each term as a product of three lines in the values, which takes the fewest nodes: slopes and biases."""
        width, count = len(self.values.bias), self.factors.shape[1]
        slopes, biases = torch.zeros(3, width, count), torch.ones(3, count)
        for term, columns in enumerate(self.factors.T.tolist()):
            powers = [divmod(column - 1, width) for column in columns if column]
            lines = [(value, root, len(ROOTS[power])) for power, value in powers for root in ROOTS[power]]
            for line, (value, root, degree) in enumerate(lines):
                scale = math.factorial(degree) ** (-0.5 / degree)
                slopes[line, value, term], biases[line, term] = scale, -root * scale
        return slopes, biases


def _terms(width: int, most: int) -> list[tuple[int, ...]]:
    """Whole degrees for as long as they fit; then the powers of single values, if those fit."""
    terms: list[tuple[int, ...]] = [(), *((i,) for i in range(width))]
    for degree in (2, 3):
        whole = list(combinations_with_replacement(range(width), degree))
        powers = [(i,) * degree for i in range(width)]
        terms += next((more for more in (whole, powers) if len(terms) + len(more) <= most), [])
    return terms
