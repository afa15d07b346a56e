"""Runs the text model over a dataset's texts, once for each distinct text."""

from concurrent.futures import ThreadPoolExecutor

from joblib import cpu_count

from potec.features.encoder import Encoder
from potec.features.sentence_inference import sentence_paths, with_sentences
from potec.features.text_model import TextModel
from potec_trainer.data.dataset import Indices
from potec_trainer.data.disk_arrays import Documents
from potec_trainer.data.sampling import chunks, subsample
from potec_trainer.progress import task

SAMPLE_RECORDS = 5000  # are enough to choose the fields, and to find their vectors' mean
RECORDS_PER_STEP = 256  # of the progress bar


def add_sentences(
    encoder: Encoder, documents: Documents, indices: Indices, text_model: TextModel, of_actions: bool
) -> Encoder:
    """An encoder that also reads those documents' texts by the text model, which then has their vectors at hand."""
    sample = list(documents.each(subsample(indices, SAMPLE_RECORDS)))
    paths = sentence_paths(encoder, sample, of_actions)
    if not paths:
        return encoder
    with task("Encoding texts", len(indices)) as advance, ThreadPoolExecutor(cpu_count()) as threads:
        for part in chunks(indices, RECORDS_PER_STEP):
            records = map(encoder.leaves, documents.each(part))
            text_model.prepare((leaves.get(path) for leaves in records for path in paths), threads)
            advance(len(part))
    return with_sentences(encoder, paths, sample, text_model, of_actions)
