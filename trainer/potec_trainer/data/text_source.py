"""Gets the text model that `POTEC_TEXT_MODEL` names, from a folder or from Hugging Face."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import orjson

from potec.errors import BrokenModelError, InvalidInputError
from potec.features.text_model import TextFiles, TextModel, text_model_of
from potec.features.transformer import MISSING_PACKAGES, Pooling
from potec.wording import quoted

MAX_TOKENS = 128  # of one text, which bounds the cost of a decision
_GRAPH_FILES = ("onnx/model.onnx", "model.onnx")
_POOLING_FILE = "1_Pooling/config.json"  # as sentence-transformers writes it
_PROBE = "a few words " * MAX_TOKENS

ReadFile = Callable[[str], bytes | None]  # gives None where there is no such file


@contextmanager
def training_text_model(name: str | None) -> Iterator[TextModel | None]:
    """Within the block, the text model remembers the vectors of the training's texts. No name gives None."""
    if not name:
        yield None
        return
    try:
        text_model = _checked(_files(name))
    except (BrokenModelError, InvalidInputError, OSError) as error:
        raise InvalidInputError(f"POTEC_TEXT_MODEL {quoted(name)} cannot be used. {error}") from None
    with text_model.training():
        yield text_model


def _files(name: str) -> TextFiles:
    folder = Path(name).expanduser()
    read: ReadFile
    if folder.is_dir():
        read = partial(_from_folder, folder)
        remedy = "Name a folder with a sentence encoder in ONNX."
    else:
        read = partial(_from_hub, name)
        remedy = "Check the name and the network, or name a folder. Xenova/all-MiniLM-L6-v2 is one that works."

    tokenizer = read("tokenizer.json")
    if tokenizer is None:
        raise InvalidInputError(f"Found no tokenizer.json there. {remedy}")
    graph = next(filter(None, map(read, _GRAPH_FILES)), None)
    if graph is None:
        raise InvalidInputError(f"Found neither {' nor '.join(_GRAPH_FILES)} there. {remedy}")
    settings = {"pooling": _pooling(read(_POOLING_FILE)), "max_tokens": MAX_TOKENS}
    return TextFiles(graph, tokenizer, orjson.dumps(settings))


def _from_folder(folder: Path, file: str) -> bytes | None:
    return (folder / file).read_bytes() if (folder / file).is_file() else None


def _from_hub(name: str, file: str) -> bytes | None:
    try:
        from huggingface_hub import errors, hf_hub_download
    except ImportError:
        raise InvalidInputError(
            f"It is no folder, and a download needs the package huggingface_hub. {MISSING_PACKAGES}"
        ) from None
    try:
        return Path(hf_hub_download(name, file)).read_bytes()
    except errors.HFValidationError:
        raise InvalidInputError("It is neither a folder nor a name such as Xenova/all-MiniLM-L6-v2.") from None
    except (errors.EntryNotFoundError, errors.RepositoryNotFoundError):
        return None
    except Exception as error:  # the errors of its HTTP client share no other base
        raise InvalidInputError(f"The download of {file} failed ({error}). Try again, or name a folder.") from error


def _pooling(content: bytes | None) -> Pooling:
    try:
        return "cls" if content and orjson.loads(content).get("pooling_mode_cls_token") else "mean"
    except (orjson.JSONDecodeError, AttributeError):
        raise InvalidInputError(f"Its {_POOLING_FILE} is no JSON object. Correct it, or remove it.") from None


def _checked(files: TextFiles) -> TextModel:
    """Runs it on a text of the greatest length, so that a wrong model fails before the logs are read."""
    text_model = text_model_of(files)
    try:
        vector = text_model.vector(_PROBE)
    except Exception as error:  # onnxruntime's errors share no other base
        raise InvalidInputError(f"It fails on a text ({error}). Check that its files belong together.") from error
    if vector is None or vector.ndim != 1 or len(vector) < 2:
        raise InvalidInputError("Its graph gives no vector for a text. Name a sentence encoder.")
    return text_model
