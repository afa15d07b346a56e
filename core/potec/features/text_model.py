"""A pretrained sentence encoder as models share it: its files, their digest, and the vectors that it has made."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import orjson
from numpy.typing import NDArray

from potec.features.transformer import Transformer
from potec.features.values import as_sentence

# The actions have a cache of their own, so that a stream of new contexts cannot push them out.
MAX_CACHED_CONTEXT_TEXTS = 10_000
MAX_CACHED_ACTION_TEXTS = 50_000


class TextFiles(NamedTuple):
    graph: bytes
    tokenizer: bytes
    settings: bytes  # JSON: "pooling" and "max_tokens"

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(hashlib.sha256(content).digest() for content in self)).hexdigest()


TEXT_FILES = ("text_model.onnx", "text_tokenizer.json", "text_settings.json")  # the names of `TextFiles` in an archive


class TextModel:
    """Get one from `shared_text_model`. Threads may share it."""

    def __init__(self, files: TextFiles, digest: str) -> None:
        self.files = files
        self.digest = digest
        self._transformer = Transformer(files.graph, files.tokenizer, **orjson.loads(files.settings))
        self._context_vector = lru_cache(MAX_CACHED_CONTEXT_TEXTS)(self._transformer.vector)
        self._action_vector = lru_cache(MAX_CACHED_ACTION_TEXTS)(self._transformer.vector)
        self._prepared: dict[str, NDArray[np.float32] | None] = {}

    def vector(self, value: Any, of_action: bool = False) -> NDArray[np.float32] | None:
        """A vector of length 1, which the caller must not change. None for a value that is no text."""
        text = as_sentence(value)
        if not text:
            return None
        if (prepared := self._prepared.get(text)) is not None:
            return prepared
        return self._action_vector(text) if of_action else self._context_vector(text)

    def prepare(self, values: Iterable[Any], threads: Executor) -> None:
        """Encodes the new texts side by side, and keeps all of their vectors until `training` ends."""
        texts = [text for text in dict.fromkeys(map(as_sentence, values)) if text and text not in self._prepared]
        self._prepared.update(zip(texts, threads.map(self._transformer.vector, texts), strict=True))

    @contextmanager
    def training(self) -> Iterator["TextModel"]:
        try:
            yield self
        finally:
            self._prepared = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return text_model_of, (self.files,)  # an ONNX session cannot be pickled


_loaded: WeakValueDictionary[str, TextModel] = WeakValueDictionary()


def shared_text_model(digest: str, read_files: Callable[[], TextFiles]) -> TextModel:
    """A process loads a text model once, however many of its models use it."""
    text_model = _loaded.get(digest)
    if text_model is None:
        text_model = _loaded[digest] = TextModel(read_files(), digest)
    return text_model


def text_model_of(files: TextFiles) -> TextModel:
    return shared_text_model(files.digest, lambda: files)
