"""Runs a pretrained sentence encoder: a tokenizer, an ONNX graph, and the pooling of its tokens into one vector."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from potec.errors import BrokenModelError

Pooling = Literal["mean", "cls"]
MISSING_PACKAGES = "Install potec with its extra `text`, as in `pip install '.[text]'`."
_INPUTS = ("input_ids", "attention_mask", "token_type_ids")
_INTEGER_TYPES = {"tensor(int64)": np.int64, "tensor(int32)": np.int32}


class Transformer:
    """Threads may share it, and it lets the others run while it works."""

    def __init__(self, graph: bytes, tokenizer: bytes, pooling: Pooling, max_tokens: int) -> None:
        from potec.onnx_session import open_session  # onnxruntime is slow to import, and most commands need none

        self._pooling = pooling
        self._tokenizer = _compiled_tokenizer(tokenizer, max_tokens)
        try:
            self._session = open_session(graph)
        except Exception as error:  # onnxruntime's errors share no other base
            raise BrokenModelError(
                f"The text model's graph does not load ({error}). It must be one ONNX file that holds its weights."
            ) from error
        self._input_types = {each.name: _INTEGER_TYPES.get(each.type) for each in self._session.get_inputs()}
        if "input_ids" not in self._input_types or not self._input_types.keys() <= set(_INPUTS):
            raise BrokenModelError(
                f"The text model's graph takes {', '.join(self._input_types)}. "
                "A sentence encoder takes input_ids, and may take attention_mask and token_type_ids."
            )
        outputs = [each.name for each in self._session.get_outputs()]
        self._output = "sentence_embedding" if "sentence_embedding" in outputs else outputs[0]

    def vector(self, text: str) -> NDArray[np.float32] | None:
        """A vector of length 1, or None for a text that gives none.

        Each text runs alone. In a batch, its rounding would change with the others, and so would a propensity.
        """
        ids = np.array([self._tokenizer.encode(text).ids])
        if not ids.size:
            return None
        inputs = dict(zip(_INPUTS, (ids, np.ones_like(ids), np.zeros_like(ids)), strict=True))
        feed = {name: inputs[name].astype(kind) for name, kind in self._input_types.items()}
        states = self._session.run([self._output], feed)[0][0].astype(np.float32)
        if states.ndim == 2:  # there is one state for each token
            states = states[0] if self._pooling == "cls" else states.mean(axis=0)
        norm = np.sqrt(np.square(states).sum())
        return states / norm if 0 < norm < np.inf else None


def _compiled_tokenizer(content: bytes, max_tokens: int) -> Any:
    try:
        from tokenizers import Tokenizer, Truncation  # releases before 1.0 have no Truncation
    except ImportError:
        raise BrokenModelError(f"A text model needs the package tokenizers, 1.0 or later. {MISSING_PACKAGES}") from None
    try:
        tokenizer = Tokenizer.from_str(content.decode())
        tokenizer.padding = None
        tokenizer.truncation = Truncation(max_tokens)
        return tokenizer.compile()
    except Exception as error:  # tokenizers raises plain exceptions
        raise BrokenModelError(
            f"The text model's tokenizer.json does not load ({error}). It must be in the format of Hugging Face."
        ) from error
