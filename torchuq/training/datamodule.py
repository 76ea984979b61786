"""Runs from files, as Lightning's loaders."""

import math
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchuq._core.arrays import as_count, as_fraction
from torchuq._core.errors import InputError
from torchuq._core.names import label_columns
from torchuq._core.repeats import hold_out, repeat_groups
from torchuq.io.streams import Rowed, row_chunks, take
from torchuq.surrogates.interface import Surrogate
from torchuq.surrogates.networks.network import Network
from torchuq.surrogates.networks.scaling import Gathered, sketch
from torchuq.training.data import DataFiles
from torchuq.training.paths import as_list
from torchuq.training.runs import TrainingRuns

_FALLBACK_BATCH_SIZE = 32  # For a LightningModule that is not one of ours, and so declares none. A customary size.
_VALIDATION_BATCH_SIZE = 256  # No gradients are kept, so it can be larger. It changes no result.
_VALIDATION_VALUES = 2**20  # But a batch of large images holds no more than this.


class _BatchedRuns(Dataset):
    """Arrays that are indexed a batch at a time, which costs far less than a row at a time."""

    def __init__(self, runs: TrainingRuns, *, keeps_shapes: bool) -> None:
        arrays = {keyword: runs.shaped(keyword) for keyword in runs.arrays} if keeps_shapes else runs.arrays
        # With images alone, x has no columns and is left out.
        self.arrays = {keyword: values for keyword, values in arrays.items() if all(values.shape)}

    def __len__(self) -> int:
        return len(self.arrays["y"])

    def __getitem__(self, rows: int | list[int]) -> dict[str, Tensor]:
        return {keyword: take(values, torch.as_tensor(rows)) for keyword, values in self.arrays.items()}

    __getitems__ = __getitem__


def _already_collated(batch: Any) -> Any:
    return batch


def _held_or_sketched(values: Rowed) -> Tensor:
    """What repeated rows are found by."""
    if isinstance(values, Tensor):
        return values
    return Gathered(sketch(take(values, rows)) for rows in row_chunks(values)).tensor()


class DataModule(LightningDataModule):
    """Training runs from tables, archives, image files or a run store. Large arrays are read a batch at a time.

    A batch is a dict of "x" `(n, d)` and "y" `(n,)` or `(n, m)`, and perhaps "coarse", shaped like "y", and "images"
    `(n, c, h, w)`. A network that has been fitted before gets the columns by name, in its own order. One that takes
    any shape gets an archive's arrays of images as they are, and several of them as channels.

    Args:
        files: paths or glob patterns, of tables, archives (`.npz`, HDF5 or Parquet) or run stores.
        x: the input columns. In an archive a name may be that of an array `(n, k)`, which is k columns.
        y: the output columns.
        coarse: the columns of the coarse model's outputs, in the order of y, for a KBaNN.
        images: for a network, an array of an archive, a `.npy` file, or a file for each row, as in `fields/{id}.png`.
        table: options of `read_table`, such as `where`.
        store_model: which model's runs to take from a run store that holds several.
        validation: the fraction of the rows to keep from training and score the model on.
        validation_files: files to score it on instead.
        batch_size: the rows a step, over all devices together. By default it is the model's.
        seed: of the validation rows and the order of the rows.
        folder: what relative paths start from. In a training file, that file's folder.
        workers: the processes that read batches ahead of training.

    Attributes:
        input_names: after `setup`, the name of each column of a batch's "x", or None if there are only images.
        output_names: likewise, of its "y".
    """

    def __init__(
        self,
        files: str | list[str],
        x: str | list[str] | None = None,
        y: str | list[str] | None = None,
        coarse: str | list[str] | None = None,
        images: str | list[str] | None = None,
        table: dict[str, Any] | None = None,
        store_model: int | None = None,
        validation: float = 0.0,
        validation_files: str | list[str] | None = None,
        batch_size: int | None = None,
        seed: int = 0,
        folder: str | None = None,
        workers: int = 0,
    ) -> None:
        super().__init__()
        if validation and validation_files:
            raise InputError("give validation or validation_files, not both")
        columns = {"x": x, "y": y, "coarse": coarse, "images": images}
        self.source = DataFiles.from_keys(
            {"files": files, **columns, "table": table, "store_model": store_model, "folder": folder}
        )
        self.source = replace(self.source, may_stream=True)
        self.workers = as_count(workers, "workers", at_least=0)
        self._keeps_shapes = False
        self.validation = as_fraction(validation, "validation") if validation else 0.0
        self.validation_files = validation_files
        self.batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
        self.seed = as_count(seed, "seed", at_least=0)
        self._training: TrainingRuns | None = None
        self._validation: TrainingRuns | None = None

    def setup(self, stage: str = "fit") -> None:
        """Read and check the files, once, and put their columns in the order of the `Trainer`'s model.

        Args:
            stage: what the `Trainer` is about to do. All stages have the same rows.
        """
        self._training_runs()
        if self.trainer is not None and isinstance(self.trainer.lightning_module, Surrogate):
            self.match_columns(self.trainer.lightning_module)

    def match_columns(self, model: Surrogate) -> None:
        """Put the columns in the order that a model was fitted in. Names that differ get a warning.

        Args:
            model: any surrogate. One that has no names yet changes nothing.
        """
        self._keeps_shapes = model.capabilities.any_shape
        training = self._training_runs()
        fields = training.shapes if self._keeps_shapes else {}  # The cells of a field are matched by position.
        output_names = None if "y" in fields else model.output_names
        training = training.in_order_of(None if "x" in fields else model.input_names, output_names)
        validation = self._validation
        if validation is not None:
            validation = validation.in_order_of(training.input_names, training.output_names)
        self._hold(training, validation)

    def _hold(self, training: TrainingRuns, validation: TrainingRuns | None) -> None:
        self._training = training
        self._validation = validation
        self.input_names = training.input_names or None
        self.output_names = training.output_names
        if self._keeps_shapes and "x" in training.shapes:
            self.input_names = None
        if self._keeps_shapes and "y" in training.shapes:
            self.output_names = tuple(label_columns({training.field_name: len(training.output_names)}))

    def _training_runs(self) -> TrainingRuns:
        if self._training is None:
            self._hold(*self._read())
        assert self._training is not None
        return self._training

    def _read(self) -> tuple[TrainingRuns, TrainingRuns | None]:
        """The training rows, and the validation rows if there are any."""
        runs = self.source.read()
        validation_source = replace(self.source, files=as_list(self.validation_files))
        self.source.warn_of_unused_keys(self.source.paths() + validation_source.paths())
        if self.validation_files:
            shared = sorted(set(validation_source.paths()) & set(self.source.paths()))
            if shared:
                raise InputError(f"{shared[0]} is among both files and validation_files")
            validation = validation_source.read()
            if mismatch := validation.mismatch(runs):
                raise InputError(f"validation_files does not go with files: {mismatch}")
            return runs, validation
        if not self.validation:
            return runs, None
        count = math.ceil(self.validation * len(runs))
        if count >= len(runs):
            raise InputError(
                f"a validation fraction of {self.validation} leaves none of the {len(runs)} rows to train on"
            )
        held_out, kept = hold_out(
            repeat_groups(*map(_held_or_sketched, [runs.x, *runs.extras.values()])), count, self.seed
        )
        return runs[kept.sort().values], runs[held_out]

    def train_dataloader(self) -> DataLoader:
        """Lightning's hook for the training rows.

        Returns:
            This process's part of each batch, in an order that depends only on the seed and the epoch.
        """
        rows = _BatchedRuns(self._training_runs(), keeps_shapes=self._keeps_shapes)
        processes = 1 if self.trainer is None else self.trainer.world_size
        rank = 0 if self.trainer is None else self.trainer.global_rank
        sampler: DistributedSampler = DistributedSampler(rows, processes, rank, seed=self.seed)
        rows_a_process = math.ceil(self._rows_a_step() / processes)
        return DataLoader(rows, rows_a_process, sampler=sampler, collate_fn=_already_collated, num_workers=self.workers)

    def _rows_a_step(self) -> int:
        if self.batch_size is not None:
            return self.batch_size
        if self.trainer is not None and isinstance(self.trainer.lightning_module, Network):
            return self.trainer.lightning_module.config.batch_size
        return _FALLBACK_BATCH_SIZE

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """Lightning's hook for the validation rows.

        Returns:
            Their loader, or an empty list if there are none.
        """
        self._training_runs()
        if self._validation is None:
            return []
        rows = _BatchedRuns(self._validation, keeps_shapes=self._keeps_shapes)
        width = sum(math.prod(values.shape[1:]) for values in rows.arrays.values())
        size = max(min(_VALIDATION_BATCH_SIZE, _VALIDATION_VALUES // width), 1)
        return DataLoader(rows, size, collate_fn=_already_collated, num_workers=self.workers)

    def state_dict(self) -> dict[str, Any]:
        """Lightning's hook for what a checkpoint holds of the data.

        Returns:
            The names of the columns, in their order.
        """
        runs = self._training_runs()
        return {"x": list(runs.input_names), "y": list(runs.output_names)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Refuse a checkpoint of the same columns in another order. By now the network has read the rows.

        Args:
            state_dict: from `state_dict`.
        """
        runs = self._training_runs()
        ordered = runs.in_order_of(state_dict["x"], state_dict["y"])
        if (ordered.input_names, ordered.output_names) != (runs.input_names, runs.output_names):
            raise InputError(
                f"the checkpoint was trained on x={state_dict['x']} and y={state_dict['y']}: list them in that order"
            )
