"""Users' arrays and numbers, checked and turned into float64 tensors."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchuq._core.errors import InputError


@runtime_checkable
class SupportsArray(Protocol):
    """NumPy arrays and pandas objects."""

    def __array__(self) -> Any: ...


ArrayLike: TypeAlias = Tensor | SupportsArray | Sequence[Any]
Device: TypeAlias = torch.device | str | None
Model: TypeAlias = Callable[[Tensor], Any]

CHUNK_VALUES = 2**21


def as_tensor(values: ArrayLike | float, name: str, *, device: Device = None, finite: bool = True) -> Tensor:
    """A float64 tensor of any shape. A tensor keeps its gradient and, by default, its device; it may be shared."""
    if isinstance(values, list | tuple) and values and all(isinstance(value, Tensor) for value in values):
        if len({value.shape for value in values}) > 1:
            raise InputError(f"{name} must have rows of one length")
        values = torch.stack([value.to(torch.float64) for value in values])
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} must be real numbers, got complex ones")
        tensor = values.to(device=device, dtype=torch.float64)
    else:
        tensor = torch.from_numpy(_real_array(values, name)).to(device=device)
    if finite:
        check_finite(tensor, name)
    return tensor


def _real_array(values: Any, name: str) -> np.ndarray:
    try:
        if values is None or isinstance(values, str | bytes):
            raise TypeError(f"got {values!r}")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got {array.dtype}")
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, in rows of one length: {error}") from None


def check_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinity, naming the first row that holds one."""
    if math.isfinite(values.detach().sum()):
        return
    bad = ~torch.isfinite(values.detach())
    if bad.any():
        first = bad.nonzero()[0].tolist()
        place = f" at row {first[0]}" + (f", column {first[1]}" if len(first) == 2 else "") if first else ""
        count = f" ({int(bad.sum())} such values in all)" if bad.sum() > 1 else ""
        raise InputError(f"{name} must be finite, got {float(values.detach()[tuple(first)])}{place}{count}")


def as_vector(values: ArrayLike, name: str, *, at_least: int = 1, device: Device = None) -> Tensor:
    """Finite values of one quantity, shape `(n,)`. A single column counts."""
    tensor = as_tensor(values, name, device=device)
    if tensor.ndim == 2 and tensor.shape[1] == 1:
        tensor = tensor[:, 0]
    if tensor.ndim != 1:
        raise InputError(f"{name} must be one column of values, got shape {tuple(tensor.shape)}")
    if len(tensor) < at_least:
        raise InputError(f"{name} needs at least {at_least} value{'s' * (at_least > 1)}, got {len(tensor)}")
    return tensor


def column_names(values: object) -> tuple[str, ...] | None:
    """The column names of a data frame, if that is what `values` is and they are text."""
    columns = tuple(getattr(values, "columns", ()))
    return columns if columns and all(isinstance(column, str) for column in columns) else None


def as_points(
    values: ArrayLike,
    name: str,
    *,
    columns: int | Sequence[str] | None = None,
    device: Device = None,
    finite: bool = True,
) -> Tensor:
    """Points as rows, shape `(n, d)`.

    Args:
        values: the points. A flat array is one column, or one point when `columns` is its length and over 1.
        name: what to call them in an error.
        columns: the expected number of columns, or their names. A data frame that has those names is
            read by name, whatever its order.
        device: where to put them.
        finite: whether to refuse NaN and infinity.
    """
    if columns is not None and not isinstance(columns, int):
        found = column_names(values) or ()
        if set(columns) <= set(found):
            values = values[list(columns)]  # type: ignore[index, call-overload]
        elif any(own in columns and own != wanted for own, wanted in zip(found, columns, strict=False)):
            raise InputError(f"{name} has the columns {list(found)}, expected {list(columns)}")
        columns = len(columns)
    tensor = as_tensor(values, name, device=device, finite=finite)
    if tensor.ndim == 1:
        tensor = tensor[None] if columns is not None and columns > 1 and len(tensor) == columns else tensor[:, None]
    if tensor.ndim != 2 or (columns is not None and tensor.shape[1] != columns):
        raise InputError(f"{name} must have shape (n, {columns or 'd'}), one point a row, got {tuple(tensor.shape)}")
    return tensor


def as_weights(weights: ArrayLike | None, count: int, *, device: Device = None, name: str = "weights") -> Tensor:
    """`count` non-negative weights that sum to 1; equal ones by default."""
    if weights is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device=device)
    tensor = as_vector(weights, name, device=device)
    if len(tensor) != count:
        raise InputError(f"{name} must have {count} values, got {len(tensor)}")
    if tensor.min() < 0 or tensor.max() == 0:
        raise InputError(f"{name} must be non-negative and not all zero, got a smallest of {float(tensor.min()):g}")
    return tensor / tensor.sum()


def as_count(value: Any, name: str, *, at_least: int = 1) -> int:
    """A whole number. `1e6` counts as one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if value < at_least:
        raise InputError(f"{name} must be at least {at_least}, got {value}")
    return int(value)  # type: ignore[call-overload]


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """One finite number."""
    tensor = as_tensor(value, name).detach()
    if tensor.numel() != 1:
        raise InputError(f"{name} must be one number, got shape {tuple(tensor.shape)}")
    if positive and tensor <= 0:
        raise InputError(f"{name} must be positive, got {float(tensor):g}")
    return float(tensor)


def as_fraction(value: Any, name: str) -> float:
    """A confidence or probability strictly between 0 and 1."""
    number = as_number(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} must be between 0 and 1 (0.95 for 95%), got {number:g}")
    return number


def to_numpy(values: Tensor) -> np.ndarray:
    """The values on the host, for SciPy or Matplotlib."""
    return values.detach().cpu().numpy()


def chunks(count: int, width: int = 1, values: int = CHUNK_VALUES) -> Iterator[slice]:
    """Slices over `count` rows of `width` values each, with about `values` values a slice. Never none."""
    rows = max(1, values // max(width, 1))
    for start in range(0, max(count, 1), rows):
        yield slice(start, min(start + rows, count))
