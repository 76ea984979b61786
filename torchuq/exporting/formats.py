"""The two kinds of file: how each is made from a graph, and run again from its bytes."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from torchuq._core.errors import import_extra
from torchuq.exporting.portable import Portable

Arguments = Mapping[str, Tensor]
Runner = Callable[[Arguments], Sequence[Tensor]]

_DESCRIPTION_KEY = "torchuq.json"
_OUTPUTS = ("mean", "std")
_TRACED_ROWS = 3  # A trace takes a size of 0 or 1 for a constant.
_MOST_ROWS = 2**40  # More than any memory holds. Older versions of torch cannot slice a batch that has no bound.
_OPSET = 18  # The oldest that PyTorch's exporter writes without converting.
# ONNX Runtime has no float64 kernel for these, so they alone are worked in float32.
_FLOAT32_ONLY = {
    *("Conv", "ConvTranspose", "Col2Im", "Resize", "GridSample", "InstanceNormalization", "LRN"),
    *("AveragePool", "GlobalAveragePool", "GlobalMaxPool", "LpPool", "MaxUnpool"),
    *("Celu", "Elu", "Erf", "HardSigmoid", "HardSwish", "LeakyRelu", "PRelu", "Selu", "Softplus", "Softsign"),
    *("Acos", "Acosh", "Asin", "Asinh", "Atan", "Atanh", "Cosh", "Sinh", "Tan"),
}
_FUSED_WITH_NEXT = {"Transpose", "Sigmoid"}


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Attributes:
        packages: what it needs from the extra `export`.
        content: from a traced graph, its arguments' names and its description, to the file's bytes.
        runner: from those bytes to a function that gives the mean and the std.
    """

    packages: tuple[str, ...]
    content: Callable[[ExportedProgram, list[str], str], bytes]
    runner: Callable[[bytes], Runner]

    def check_installed(self) -> None:
        """Name the extra, if a package is missing."""
        for package in self.packages:
            import_extra(package, "export")


class _Traced(nn.Module):
    """What a file holds: a graph of portable operations, whose arguments have the names that `predict` gives them."""

    def __init__(self, graph: nn.Module) -> None:
        super().__init__()
        self.prediction = graph

    def forward(
        self, x: Tensor | None = None, images: Tensor | None = None, coarse: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        # A cast would be traced as a demand for float64. This sum promotes whatever dtype the file is given.
        zero = torch.zeros(1, dtype=torch.float64)
        arguments = [values + zero for values in (x, images, coarse) if values is not None]
        with Portable():
            mean, std = self.prediction(*arguments)
        return mean.contiguous(), std.contiguous()


def trace(graph: nn.Module, arguments: Arguments) -> ExportedProgram:
    """A graph as a program for any number of rows."""
    batch = Dim("batch", max=_MOST_ROWS)
    examples = tuple(values[:_TRACED_ROWS].contiguous().clone() for values in arguments.values())
    shapes = [{0: batch}] * len(examples)
    return torch.export.export(_Traced(graph).eval(), examples, dynamic_shapes=shapes, strict=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the exporters' notes on their own workings, and the partial graph that a failed trace prints."""
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "torch.export", "torch.fx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _program_content(program: ExportedProgram, names: list[str], description: str) -> bytes:
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={_DESCRIPTION_KEY: description})
    return buffer.getvalue()


def _program_runner(content: bytes) -> Runner:
    module = torch.export.load(io.BytesIO(content)).module()
    return lambda arguments: module(*arguments.values())


def _onnx_content(program: ExportedProgram, names: list[str], description: str) -> bytes:
    onnx = import_extra("onnx", "export")
    exported = torch.onnx.export(
        program,
        input_names=names,
        opset_version=_OPSET,
        dynamo=True,
        optimize=False,  # The optimiser takes a number such as 1e-12 for 0, and drops the sum that it is in.
        verbose=False,
    )
    assert exported is not None
    _name_outputs(exported.model.graph)
    model = onnx.shape_inference.infer_shapes(exported.model_proto)
    _use_float32_where_needed(onnx, model.graph)
    _prevent_fusions(onnx, model.graph)
    for value in (*model.graph.input, *model.graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "batch"
    for node in model.graph.node:
        del node.metadata_props[:]  # Stack traces, with the paths of this machine.
    model.metadata_props.add(key=_DESCRIPTION_KEY, value=description)
    return model.SerializeToString()


def _name_outputs(graph: Any) -> None:
    """The exporter would give an output the name that it has already given the result of a `mean` on the way."""
    for node in graph:
        for value in node.outputs:
            if value.name in _OUTPUTS:
                value.name = f"inner_{value.name}"
    for value, name in zip(graph.outputs, _OUTPUTS, strict=True):
        value.name = name


def _float64_names(onnx: Any, graph: Any) -> set[str]:
    double = onnx.TensorProto.DOUBLE
    described = (*graph.input, *graph.value_info, *graph.output)
    values = {value.name for value in described if value.type.tensor_type.elem_type == double}
    return values | {tensor.name for tensor in graph.initializer if tensor.data_type == double}


def _use_float32_where_needed(onnx: Any, graph: Any) -> None:
    """Put casts around each float64 node that a runtime has no kernel for."""
    double = onnx.TensorProto.DOUBLE
    doubles = _float64_names(onnx, graph)
    nodes = []
    for number, node in enumerate(graph.node):
        after = []
        if node.op_type in _FLOAT32_ONLY and node.input[0] in doubles:
            for place, name in enumerate(node.input):
                if name in doubles:
                    node.input[place] = f"{name}_float32_{number}_{place}"
                    nodes.append(onnx.helper.make_node("Cast", [name], [node.input[place]], to=onnx.TensorProto.FLOAT))
            name = node.output[0]
            node.output[0] = f"{name}_float32"
            after.append(onnx.helper.make_node("Cast", [node.output[0]], [name], to=double))
        nodes += [node, *after]
    del graph.node[:]
    graph.node.extend(nodes)


def _prevent_fusions(onnx: Any, graph: Any) -> None:
    """Pass the result of some nodes through a sum of one term, which changes nothing and which no optimiser removes.

    Many versions of ONNX Runtime would fuse such a node with the next, find no float64 kernel for the pair, and so
    refuse the file.
    """
    doubles = _float64_names(onnx, graph)
    nodes = []
    for node in graph.node:
        nodes.append(node)
        if node.op_type in _FUSED_WITH_NEXT and node.output[0] in doubles:
            name = node.output[0]
            node.output[0] = f"{name}_unfused"
            nodes.append(onnx.helper.make_node("Sum", [node.output[0]], [name]))
    del graph.node[:]
    graph.node.extend(nodes)


def _onnx_runner(content: bytes) -> Runner:
    runtime = import_extra("onnxruntime", "export")
    options = runtime.SessionOptions()
    options.log_severity_level = 4  # An error is raised anyway.
    options.intra_op_num_threads = torch.get_num_threads()
    session = runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])

    def run(arguments: Arguments) -> list[Tensor]:
        feed = {name: values.contiguous().numpy() for name, values in arguments.items()}
        return [torch.from_numpy(values) for values in session.run(None, feed)]

    return run


FORMATS = {
    ".pt2": Format((), _program_content, _program_runner),
    ".onnx": Format(("onnx", "onnxscript", "onnxruntime"), _onnx_content, _onnx_runner),
}
