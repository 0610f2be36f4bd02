"""The files of a training run: what it goes on from, and what it writes."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from torchdr.files.checkpoints import Checkpoint, load_checkpoint, save_checkpoint
from torchdr.files.outputs.destination import Destination
from torchdr.training.config import Config, ReconstructionConfig
from torchdr.training.log import Row, write_curve, write_table
from torchdr.training.starts import new_network


class RunFolder:
    """A run owns its four files once the folder has a checkpoint of its recipe."""

    def __init__(self, config: Config) -> None:
        self.config, folder = config, Path(config.output)
        self.checkpoint, self.model = (
            folder / "checkpoint.safetensors",
            folder / "model.safetensors",
        )
        self.log, self.curve = folder / "log.csv", folder / "curve.png"
        self.destination = Destination(folder, is_folder=True, overwrite=True)
        start = config.network.start if isinstance(config, ReconstructionConfig) else None
        self.destination.protect(
            [Path(start)] if start else [], [self.checkpoint, self.model, self.log, self.curve]
        )

    def starting_point(self) -> Checkpoint:
        if not self.checkpoint.exists():
            if taken := next(filter(Path.exists, (self.model, self.log, self.curve)), None):
                raise ValueError(
                    f"{taken} has no checkpoint beside it, and a new run would replace it; "
                    "move it, or choose another output"
                )
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self.config.seed)
                return Checkpoint(new_network(self.config), {}, {})
        checkpoint = load_checkpoint(self.checkpoint)
        if "recipe" not in checkpoint.training:
            raise ValueError(f"{self.checkpoint} is from no training run; choose another output")
        if changed := self.config.differences(checkpoint.training["recipe"]):
            raise ValueError(
                f"{self.checkpoint} was trained with other settings for {', '.join(changed)}; "
                "restore them to resume, or choose another output"
            )
        return checkpoint

    def save(self, network: nn.Module, optimiser: dict[str, Tensor], history: list[Row]) -> None:
        recipe = self.config.recipe()
        whole = Checkpoint(network, optimiser, {"recipe": recipe, "history": history})
        model = Checkpoint(network, {}, {"recipe": recipe, "history": history[-1:]})
        self._write(self.checkpoint, lambda draft: save_checkpoint(draft, whole))
        self._write(self.model, lambda draft: save_checkpoint(draft, model, half=True))
        self._write(self.log, lambda draft: write_table(draft, history))
        self._write(self.curve, lambda draft: write_curve(draft, history))

    def _write(self, path: Path, write: Callable[[Path], None]) -> None:
        claim = self.destination.claim(path)
        write(self.destination.draft(path))
        self.destination.commit(claim)
