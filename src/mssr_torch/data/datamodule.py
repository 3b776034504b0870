"""The named data sets for a Lightning ``Trainer``."""

from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, TensorDataset

from mssr_torch.data import builtin
from mssr_torch.data.masking import PATTERNS, MaskedSource
from mssr_torch.errors import check_choice, check_number, check_share
from mssr_torch.selection.holdout import draw_rows, split
from mssr_torch.surfaces import Data


class SurfaceDataModule(LightningDataModule):
    """Batches of (images (b, 1, height, width) with NaN where hidden, labels (b,)), split and masked as by the command.

    Args:
        name: ``digits``, ``zip``, ``usps``, ``mnist`` or ``fashion_mnist``.
        missing_train: the share of each training and validation image that is hidden; ``missing_test`` likewise.
        pattern: ``random``, ``blocks`` or ``clouds``.
        val_share: of each class's training images, set aside for validation.
        test_share: the same for testing, where the data has no test set.

    Examples:
        >>> data = SurfaceDataModule("digits", missing_train=0.5, batch_size=32)
        >>> data.setup("fit")
        >>> next(iter(data.train_dataloader()))[0].shape
        torch.Size([32, 1, 8, 8])
    """

    def __init__(
        self,
        name: str = "digits",
        root: str | Path = "data",
        download: bool = True,
        missing_train: float = 0.0,
        missing_test: float = 0.0,
        pattern: str = "random",
        val_share: float = 0.1,
        test_share: float = 0.25,
        batch_size: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("name", name, builtin.NAMES)
        check_choice("pattern", pattern, PATTERNS)
        check_number("batch_size", batch_size, whole=True, least=1)
        shares = {"missing_train": missing_train, "missing_test": missing_test, "val_share": val_share}
        for key, share in (shares | {"test_share": test_share}).items():
            check_share(key, share)
        self.dataset = name
        self.root = Path(root).expanduser()
        self.download = download
        self.missing = (missing_train, missing_test)
        self.pattern = pattern
        self.val_share = val_share
        self.test_share = test_share
        self.batch_size = batch_size
        self.seed = seed
        self.parts: dict[str, TensorDataset] = {}

    def prepare_data(self) -> None:
        if self.download and not self.parts:
            builtin.load(self.dataset, self.root, download=True)

    def setup(self, stage: str | None = None) -> None:
        if self.parts:
            return
        main, test = builtin.load(self.dataset, self.root, download=False)
        main, test = (main, test) if test is not None else split(main, self.test_share, self.seed)
        images, labels = self._masked(main, 0)
        held = draw_rows(labels, round(self.val_share * len(labels)), torch.Generator().manual_seed(self.seed), 0)
        self.parts = {
            "train": TensorDataset(images[~held], labels[~held]),
            "val": TensorDataset(images[held], labels[held]),
            "test": TensorDataset(*self._masked(test, 1)),
        }

    def _masked(self, data: Data, stream: int) -> tuple[torch.Tensor, torch.Tensor]:
        source = MaskedSource(data.source, self.missing[stream], self.pattern, self.seed, stream)
        images = torch.cat([source.take(rows).to_images() for rows in torch.arange(len(source)).split(4096)])
        return images[:, None], torch.as_tensor(data.labels)

    def train_dataloader(self) -> DataLoader[tuple[torch.Tensor, ...]]:
        # An epoch's sums do not depend on the order, so there is nothing to shuffle for.
        return DataLoader(self.parts["train"], self.batch_size)

    def val_dataloader(self) -> DataLoader[tuple[torch.Tensor, ...]] | list[None]:
        return DataLoader(self.parts["val"], self.batch_size) if len(self.parts["val"]) else []

    def test_dataloader(self) -> DataLoader[tuple[torch.Tensor, ...]]:
        return DataLoader(self.parts["test"], self.batch_size)

    def predict_dataloader(self) -> DataLoader[tuple[torch.Tensor, ...]]:
        return self.test_dataloader()
