"""A model as it is stored: two ONNX graphs, their encoders, and a table of actions. See docs/model-format.md."""

import hashlib
import io
import mmap
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, Any, Literal, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from potec import mapped_zip
from potec.action_ids import ActionIds
from potec.age import AgeModel
from potec.errors import BrokenModelError
from potec.features.encoder import Encoder
from potec.features.text_model import TEXT_FILES, TextFiles, TextModel, text_model_of
from potec.history import HistoryModel
from potec.sequence import SequenceModel

FORMAT_VERSION = 2
EVENTS_METHOD = "events"  # the method of a model from events alone, which has seen no reward
_JSON = ("manifest.json", "context_encoder.json", "action_encoder.json", "actions.json")
_GRAPHS = ("context.onnx", "action.onnx")
# The file of each array, by its field in `Model`.
_ARRAYS = {
    "vectors": "vectors",
    "id_embeddings": "own",
    "cluster": "cluster",
    "novelty": "novelty",
    "leader": "leader",
    "centres": "centres",
}
_ID_ARRAYS = tuple(f"id_{name}" for name in ActionIds.ARRAYS)
FILES = (*_JSON, *_GRAPHS, *(f"{name}.npy" for name in (*_ID_ARRAYS, *_ARRAYS.values())))
# From format 2, this file says which of the optional parts a model has. Each of their arrays is a file too.
_PARTS_FILE = "parts.json"
_PARTS: dict[str, type[HistoryModel | SequenceModel | AgeModel]] = {
    "history": HistoryModel,
    "sequence": SequenceModel,
    "age": AgeModel,
}
_PART_ARRAYS = tuple(f"{part}_{name}.npy" for part, kind in _PARTS.items() for name in kind.ARRAYS)
_OPTIONAL_FILES = (_PARTS_FILE, *_PART_ARRAYS)

# Gives the text model that has a digest, for an archive that does not hold its own.
FindTextModel = Callable[[str], TextModel]


@dataclass(frozen=True)
class Manifest:
    """The attributes' names are the keys of manifest.json, so they cannot change."""

    method: str
    clusters: list[str]  # their names, in the order of the graph's outputs
    cluster_map: str  # equal in two models just when they put every action in the same cluster
    given_clusters: bool  # the clusters are the catalogue's own labels
    catalogue_version: int
    served: int  # the first so many actions were in the catalogue; the others were seen only in logs
    sharpness: float  # the leader weight: a cluster's logit gains this times the score of its best leader
    second_stage: Literal["argmax", "softmax"]
    spread: float  # the temperature of exploration within a cluster, in units of score
    link: Literal["identity", "sigmoid", "exp"]  # expected reward = offset + scale * link(g + h + position effect)
    reward_offset: float
    reward_scale: float
    position_effects: list[float] = field(default_factory=list)  # for positions 1, 2, ...; later ones take the last
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Model:
    manifest: Manifest
    context_encoder: Encoder
    action_encoder: Encoder
    context_graph: bytes  # encoded context -> cluster_logits, query, cluster_effect, reward_query
    action_graph: bytes  # encoded action -> vector
    actions: ActionIds  # the served ones first, sorted by cluster
    vectors: NDArray[np.float32]  # [actions, dimension]: what the features give, plus the id embedding
    id_embeddings: NDArray[np.float32]  # [actions, dimension]: what the action's own rows added
    cluster: NDArray[np.int32]  # [actions]
    novelty: NDArray[np.float32]  # [actions]: from 0 for a well-tried action to 1 for an untried one
    leader: NDArray[np.bool_]  # [actions]: whether it often scores best in its cluster; see potec.policy.leaders
    centres: NDArray[np.float32]  # [clusters, dimension]: a new action joins the cluster whose centre is nearest
    history: HistoryModel | None = None
    sequence: SequenceModel | None = None  # A model that has this has a `history` too.
    age: AgeModel | None = None
    half_life: float | None = None  # in seconds, where tastes changed: how fast older rows were forgotten
    min_rating: float | None = None  # the lowest rating that its training took for a liking, if it met any ratings

    @property
    def text_model(self) -> TextModel | None:
        return self.context_encoder.text_model or self.action_encoder.text_model

    def write_archive(self, out: IO[bytes], with_text_model: bool = True) -> None:
        """A zip file of `FILES` and the optional parts. Equal models give equal bytes."""
        stored = (asdict(self.manifest), self.context_encoder.to_json(), self.action_encoder.to_json(), [*self.actions])
        contents = [*map(orjson.dumps, stored), self.context_graph, self.action_graph]
        arrays = [*self.actions.arrays, *(getattr(self, name) for name in _ARRAYS)]
        with zipfile.ZipFile(out, "w") as archive:
            for name, content in zip((*_JSON, *_GRAPHS), contents, strict=True):
                archive.writestr(zipfile.ZipInfo(name), content)
            for name, array in zip((*_ID_ARRAYS, *_ARRAYS.values()), arrays, strict=True):
                mapped_zip.write_array(archive, f"{name}.npy", array)
            if self.manifest.format_version >= 2:
                self._write_parts(archive)
            if with_text_model and self.text_model is not None:
                for name, content in zip(TEXT_FILES, self.text_model.files, strict=True):
                    archive.writestr(zipfile.ZipInfo(name), content)

    def _write_parts(self, archive: zipfile.ZipFile) -> None:
        parts = {name: part for name in _PARTS if (part := getattr(self, name)) is not None}
        listing = {
            "paths": {name: part.path for name, part in parts.items()},
            "half_life": self.half_life,
            "min_rating": self.min_rating,
            "text_model": self.text_model.digest if self.text_model else None,
        }
        archive.writestr(zipfile.ZipInfo(_PARTS_FILE), orjson.dumps(listing))
        for name, part in parts.items():
            for array in part.ARRAYS:
                mapped_zip.write_array(archive, f"{name}_{array}.npy", getattr(part, array))

    @classmethod
    def read_archive(cls, source: IO[bytes] | Path, find_text_model: FindTextModel | None = None) -> Self:
        """Reads the whole model into memory."""
        with _damaged_on(zipfile.BadZipFile), zipfile.ZipFile(source) as archive:
            return cls._read(archive.read, lambda name: np.load(io.BytesIO(archive.read(name))), find_text_model)

    @classmethod
    def map_archive(cls, path: Path, find_text_model: FindTextModel | None = None) -> Self:
        """Memory-maps the arrays, so that processes share them. The caller must have verified the checksum."""
        with _damaged_on(zipfile.BadZipFile), path.open("rb") as file, zipfile.ZipFile(file) as archive:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return cls._read(
                archive.read, lambda name: mapped_zip.map_array(mapped, archive.getinfo(name)), find_text_model
            )

    @classmethod
    def read_folder(cls, folder: Path) -> Self:
        """Maps the arrays of an unpacked archive."""
        return cls._read(
            lambda name: (folder / name).read_bytes(), lambda name: np.asarray(np.load(folder / name, mmap_mode="r"))
        )

    @classmethod
    def _read(
        cls,
        content: Callable[[str], bytes],
        array: Callable[[str], NDArray[Any]],
        find_text_model: FindTextModel | None = None,
    ) -> Self:
        with _damaged_on(KeyError, TypeError, ValueError, EOFError, FileNotFoundError):
            manifest = orjson.loads(content("manifest.json"))
            if (version := manifest["format_version"]) > FORMAT_VERSION:
                raise BrokenModelError(
                    f"The model has format {version}, and this release reads formats up to {FORMAT_VERSION}. "
                    "Upgrade potec."
                )
            fields: dict[str, Any] = {field: array(f"{name}.npy") for field, name in _ARRAYS.items()}
            text_model = None
            if version >= 2:
                listing = orjson.loads(content(_PARTS_FILE))
                fields["half_life"] = listing["half_life"]
                fields["min_rating"] = listing.get("min_rating")
                for part, path in listing["paths"].items():
                    fields[part] = _PARTS[part](path, *(array(f"{part}_{name}.npy") for name in _PARTS[part].ARRAYS))
                if digest := listing.get("text_model"):
                    text_model = find_text_model(digest) if find_text_model else _own_text_model(content, digest)
            return cls(
                Manifest(**manifest),
                Encoder.from_json(orjson.loads(content("context_encoder.json")), text_model),
                Encoder.from_json(orjson.loads(content("action_encoder.json")), text_model),
                content("context.onnx"),
                content("action.onnx"),
                ActionIds(*(array(f"{name}.npy") for name in _ID_ARRAYS)),
                **fields,
            )


def _own_text_model(content: Callable[[str], bytes], digest: str) -> TextModel:
    text_model = text_model_of(TextFiles(*map(content, TEXT_FILES)))
    if text_model.digest != digest:
        raise ValueError("the text model is not the one that it was trained with")
    return text_model


def unpack(source: IO[bytes] | Path, folder: Path) -> None:
    """Writes an archive's files into a folder, for `Model.read_folder` or for other tools."""
    with _damaged_on(zipfile.BadZipFile, KeyError), zipfile.ZipFile(source) as archive:
        archive.extractall(folder, [*FILES, *(name for name in _OPTIONAL_FILES if name in archive.namelist())])


def name_cluster_map(actions: list[str], clusters: list[str]) -> str:
    """A short name for the map that puts `actions[i]` in `clusters[i]`."""
    return hashlib.sha256(orjson.dumps(sorted(zip(actions, clusters, strict=True)))).hexdigest()[:16]


@contextmanager
def _damaged_on(*kinds: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        message = f"The model's files are damaged ({error!r}). Train again, or use another model."
        raise BrokenModelError(message) from error
