"""Opens an ONNX graph to run on the calling thread alone."""

import os

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # onnxruntime reads this when it is imported
from onnxruntime import InferenceSession, RunOptions, SessionOptions

__all__ = ["RunOptions", "open_session"]


def open_session(content: bytes) -> InferenceSession:
    options = SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_cpu_mem_arena = False  # the arena would keep the memory of the largest batch for ever
    options.log_severity_level = 4  # fatal errors only
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return InferenceSession(content, options, providers=["CPUExecutionProvider"])
