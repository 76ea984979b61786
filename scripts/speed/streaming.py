"""Training on synthetic images on disk: the memory that it adds, and an epoch beside a bare LightningModule's."""

import logging
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from measuring import arguments, in_new_process, print_table, with_memory
from torch import nn
from torch.utils.data import DataLoader, Dataset

from torchuq.surrogates import CNNGP, NeuralSurrogate

SIDE = 256
BATCH_SIZE = 32


def write_images(folder: Path, gigabytes: float) -> None:
    """Random uint8 images, each with a brightness of its own, which is its output."""
    count = round(gigabytes * 2**30 / SIDE**2)
    random = np.random.default_rng(0)
    brightness = random.integers(0, 128, count, dtype=np.uint8)
    np.save(folder / "y.npy", brightness.astype(np.float32))
    with (folder / "images.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (count, 1, SIDE, SIDE)}
        np.lib.format.write_array_header_1_0(file, header)
        for some in np.array_split(brightness, count // 256):
            file.write((random.integers(0, 128, (len(some), SIDE**2), dtype=np.uint8) + some[:, None]).data)


def module() -> nn.Module:
    """A small one, so that what is added around it shows."""
    torch.manual_seed(0)
    convolutions = [nn.Conv2d(1, 8, 4, 4), nn.SiLU(), nn.Conv2d(8, 16, 4, 4), nn.SiLU()]
    return nn.Sequential(*convolutions, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(64, 1))


class Images(Dataset):
    def __init__(self, folder: Path, count: int) -> None:
        self.images = np.load(folder / "images.npy", mmap_mode="r")
        self.y = torch.from_numpy(np.load(folder / "y.npy"))[:count]

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, row: int) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.from_numpy(self.images[row].copy()), self.y[row]


class Bare(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.module = module()

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        images, y = batch
        return nn.functional.mse_loss(self.module((images.float() - 127) / 52)[:, 0], (y - 64) / 37)

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters(), 0.003, fused=True)


class EpochClock(Callback):
    """The time from the start of one epoch to that of the next, which includes its checkpoint."""

    def __init__(self) -> None:
        self.times: list[tuple[float, float]] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        self.times.append((time.perf_counter(), time.process_time()))

    on_train_end = on_train_epoch_start


def memory(folder: Path, kind: str) -> list[Any]:
    network = NeuralSurrogate(module(), members=1) if kind == "NeuralSurrogate" else CNNGP(backbone=module()[:-1])
    images = np.load(folder / "images.npy", mmap_mode="r")
    y = np.load(folder / "y.npy")
    seconds, added, _ = with_memory(lambda: network.fit(None, y, images=images, epochs=1))
    return [kind, images.nbytes / 2**30, added, seconds, network.held_out["q2"]]


def epoch(folder: Path, count: int, *, is_bare: bool, saves: bool) -> np.ndarray:
    clock = EpochClock()
    options: dict[str, Any] = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(
        max_epochs=3,
        accelerator="cpu",
        callbacks=[clock],
        enable_checkpointing=saves,
        default_root_dir=folder,
        **options,
    )
    network = Bare() if is_bare else NeuralSurrogate(module(), members=1)
    trainer.fit(network, DataLoader(Images(folder, count), BATCH_SIZE, shuffle=True))
    return np.diff(clock.times, axis=0).min(0)


def epochs(folder: Path, count: int) -> Iterator[list[Any]]:
    """The two sides take turns, since the machine's speed drifts, and each has its shortest epoch."""
    for saves in (False, True):
        turns = [[epoch(folder, count, is_bare=is_bare, saves=saves) for is_bare in (True, False)] for _ in range(3)]
        bare, ours = np.min(turns, axis=0)
        yield ["every epoch" if saves else "none", float(bare[0]), float(ours[0]), *(ours / bare).tolist()]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0, help="of images, in the temporary folder")
    parser.add_argument("--timed", type=int, default=4096, help="how many of them an epoch is timed on")
    parser.add_argument("--parts", nargs="+", default=["NeuralSurrogate", "epochs"], help="and CNNGP, which is slow")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        write_images(Path(name), given.gigabytes)
        kinds = [kind for kind in given.parts if kind != "epochs"]
        header = ["One epoch of", "Images, GB", "Memory added, MB", "Whole fit, s", "Held-out Q²"]
        print_table(header, (in_new_process(memory, Path(name), kind) for kind in kinds))
        if "epochs" in given.parts:
            header = ["Checkpoints", "Bare epoch, s", "Ours, s", "Ratio", "Ratio of CPU time"]
            print_table(header, epochs(Path(name), given.timed))
