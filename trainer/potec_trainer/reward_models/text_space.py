"""The coordinates in which the texts of contexts and of actions are compared."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from potec.features.encoder import Encoded, Encoder
from potec.features.sentence_inference import CONFIG as SENTENCES
from potec_trainer.configs.default import TextConfig
from potec_trainer.data.dataset import Dataset
from potec_trainer.data.sampling import subsample

SAMPLE_RECORDS = 5000  # of each side are enough to find the principal axes


class TextSpace(NamedTuple):
    """Maps a record's values to its texts' vectors, which are centred and about 1 long.

    So the dot product of a context's and an action's is their cosine, less what goes with either of them alone.
    """

    context: Tensor  # [width, the contexts' text fields, dimension]
    action: Tensor  # [width, the actions' text fields, dimension]


def text_space(data: Dataset, config: TextConfig) -> TextSpace | None:
    """None unless the contexts have a text. A large catalogue gets the principal axes alone, to bound its table."""
    if not data.context_encoder.sentences:
        return None
    full_dimension = len(data.context_encoder.sentences[0].means)
    dimension = max(config.max_table_cells // len(data.actions.ids), config.min_dimension)
    axes = torch.eye(full_dimension)
    if dimension < full_dimension:
        covariances = [
            *_covariances(data.context_encoder, data.contexts),
            *_covariances(data.action_encoder, data.actions.features),
        ]
        axes = torch.linalg.eigh(torch.stack(covariances).sum(dim=0)).eigenvectors[:, -dimension:]
    return TextSpace(_projection(data.context_encoder, axes), _projection(data.action_encoder, axes))


def _covariances(encoder: Encoder, encoded: Encoded) -> list[Tensor]:
    values = torch.as_tensor(encoded.values[subsample(np.arange(len(encoded)), SAMPLE_RECORDS)])
    blocks = [values[:, field.slot : field.slot + len(field.means)] for field in encoder.sentences]
    return [block.T @ block / len(block) for block in blocks]


def _projection(encoder: Encoder, axes: Tensor) -> Tensor:
    weights = torch.zeros(encoder.width, len(encoder.sentences), axes.shape[1])
    for index, field in enumerate(encoder.sentences):
        weights[field.slot : field.slot + len(axes), index] = axes / SENTENCES.total_variance**0.5
    return weights
