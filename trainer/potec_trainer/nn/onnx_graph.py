"""Writes ONNX graphs node by node: quicker than tracing, and free of loops and local paths."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor, cat

OPSET = 18
IR_VERSION = 9


class Graph:
    """Its inputs are named "values", "tokens" and "weights", as in `potec.features.encoder.Padded`."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []
        self._linear: dict[bool, dict[str, list[Tensor]]] = {False: {}, True: {}}  # by whether they read tokens
        self._written: dict[int, str] = {}

    def op(self, kind: str, *inputs: str | Tensor | list[int], **attributes: Any) -> str:
        """Adds a node and returns its output's name. A tensor or a list of integers becomes a constant."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"{kind}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, names, [output], **attributes))
        return output

    def linear(self, value_weight: Tensor, token_weight: Tensor | None, bias: Tensor) -> str:
        """A layer on the inputs. A node costs more than its arithmetic, so all such layers are run as one or two."""
        output = f"linear_{sum(map(len, self._linear.values()))}"
        self._linear[token_weight is not None][output] = [value_weight, bias] + (
            [] if token_weight is None else [token_weight]
        )
        return output

    def repeated(self, row: Tensor) -> str:
        """The same row for every record."""
        return self.op("Add", self.linear(row.new_zeros(self._width, 1), None, row.new_zeros(1)), row)

    def once(self, owner: object, write: Callable[["Graph"], str]) -> str:
        """Lets several outputs share the nodes of one network."""
        if id(owner) not in self._written:
            self._written[id(owner)] = write(self)
        return self._written[id(owner)]

    def finish(self, outputs: Mapping[str, str]) -> bytes:
        later = len(self._nodes)
        for layers in filter(None, self._linear.values()):
            self._write_side_by_side(layers)
        nodes = self._nodes[later:] + self._nodes[:later]
        nodes += [helper.make_node("Identity", [inner], [name]) for name, inner in outputs.items()]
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

    def _write_side_by_side(self, layers: Mapping[str, list[Tensor]]) -> None:
        value_weight, bias, *token_weight = (cat(parts, dim=-1) for parts in zip(*layers.values(), strict=True))
        whole = self.op("Gemm", "values", value_weight, bias)
        if token_weight:
            summed = self.op(
                "MatMul", self.op("Unsqueeze", "weights", [1]), self.op("Gather", token_weight[0], "tokens")
            )
            whole = self.op("Add", whole, self.op("Squeeze", summed, [1]))
        widths = self._constant([len(parts[1]) for parts in layers.values()])
        self._nodes.append(helper.make_node("Split", [whole, widths], list(layers), axis=1))

    def _constant(self, value: Tensor | list[int]) -> str:
        array = np.array(value, np.int64) if isinstance(value, list) else value.detach().cpu().numpy()
        self._constants.append(numpy_helper.from_array(array, f"constant_{len(self._constants)}"))
        return self._constants[-1].name
