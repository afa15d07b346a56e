"""Writes ONNX graphs node by node: quicker than tracing, and free of loops and local paths."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor

OPSET = 18
IR_VERSION = 9


class Graph:
    """Its inputs are named "values", "tokens" and "weights", as in `potec.features.encoder.Padded`."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []
        self._written: dict[int, str] = {}

    def op(self, kind: str, *inputs: str | Tensor | list[int], **attributes: Any) -> str:
        """Adds a node and returns its output's name. A tensor or a list of integers becomes a constant."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"{kind}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, names, [output], **attributes))
        return output

    def once(self, owner: object, write: Callable[["Graph"], str]) -> str:
        """Lets several outputs share the nodes of one network."""
        if id(owner) not in self._written:
            self._written[id(owner)] = write(self)
        return self._written[id(owner)]

    def finish(self, outputs: Mapping[str, str]) -> bytes:
        nodes = self._nodes + [helper.make_node("Identity", [inner], [name]) for name, inner in outputs.items()]
        inputs = [
            helper.make_tensor_value_info("values", TensorProto.FLOAT, ["rows", self._width]),
            helper.make_tensor_value_info("tokens", TensorProto.INT64, ["rows", "bag"]),
            helper.make_tensor_value_info("weights", TensorProto.FLOAT, ["rows", "bag"]),
        ]
        results = [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["rows", None]) for name in outputs]
        graph = helper.make_graph(nodes, "potec", inputs, results, self._constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
        content: bytes = model.SerializeToString()
        return content

    def _constant(self, value: Tensor | list[int]) -> str:
        array = np.array(value, np.int64) if isinstance(value, list) else value.detach().cpu().numpy()
        self._constants.append(numpy_helper.from_array(array, f"constant_{len(self._constants)}"))
        return self._constants[-1].name
