import io
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from potec.errors import BrokenModelError
from potec.mapped_zip import ALIGNMENT
from potec.model import FORMAT_VERSION, Model, unpack
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from tests.support.models import small_catalogue, small_model

TABLES = ("vectors", "id_embeddings", "cluster", "novelty", "leader", "centres")


def archive(model):
    out = io.BytesIO()
    model.write_archive(out)
    return out.getvalue()


@pytest.fixture
def mapped(tmp_path):
    def open_mapped(content):
        (tmp_path / "model.zip").write_bytes(content)
        return Model.map_archive(tmp_path / "model.zip")

    return open_mapped


def read(content):
    return Model.read_archive(io.BytesIO(content))


def test_a_model_decides_alike_however_it_is_opened(tmp_path, mapped):
    content = archive(model := small_model())
    unpack(io.BytesIO(content), tmp_path)
    copies = model, read(content), mapped(content), Model.read_folder(tmp_path)
    first, *others = (ModelPolicy(Runtime(copy), 0.1).consider({"x": 1}).distribution() for copy in copies)
    for other in others:
        assert other.actions == first.actions
        assert other.probabilities == pytest.approx(first.probabilities, rel=1e-5)


@pytest.mark.parametrize("actions", [4, 5, 37, 1000])
def test_arrays_are_mapped_in_place_and_aligned(mapped, actions):
    model = small_model(small_catalogue(actions))
    model = replace(model, id_embeddings=np.asfortranarray(model.id_embeddings))
    opened = mapped(archive(model))
    assert [*opened.actions] == [*model.actions]
    for name in TABLES:
        array = getattr(opened, name)
        np.testing.assert_array_equal(array, getattr(model, name), strict=True)
        assert not array.flags.writeable and array.ctypes.data % ALIGNMENT == 0


def rezipped(content, compression, change=lambda member: member):
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(out := io.BytesIO(), "w", compression) as copy:
        for name in source.namelist():
            copy.writestr(name, change(source.read(name)) if name == "vectors.npy" else source.read(name))
    return out.getvalue()


def test_an_archive_without_padding_is_mapped_too(mapped):
    opened = mapped(rezipped(archive(model := small_model()), zipfile.ZIP_STORED))
    assert (opened.vectors == model.vectors).all() and all(getattr(opened, name).flags.aligned for name in TABLES)


def test_a_newer_format_and_what_is_cut_short_are_refused(mapped):
    content = archive(model := small_model())
    newer = replace(model, manifest=replace(model.manifest, format_version=FORMAT_VERSION + 1))
    for opened in (read, mapped):
        with pytest.raises(BrokenModelError, match="Upgrade potec"):
            opened(archive(newer))
        for cut in (b"", content[:-100], rezipped(content, zipfile.ZIP_STORED, lambda member: member[:-8])):
            with pytest.raises(BrokenModelError, match="damaged"):
                opened(cut)
