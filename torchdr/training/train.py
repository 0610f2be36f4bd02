"""The training loop, alone or under `torchrun`."""

import time
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from torchdr.core.batch import flat
from torchdr.core.distributed import Team, team
from torchdr.files.checkpoints import Checkpoint, load_checkpoint, save_checkpoint
from torchdr.imaging.metrics import psnr
from torchdr.imaging.network import DeblurNet
from torchdr.training.config import TrainConfig
from torchdr.training.log import Row, write_log
from torchdr.training.optimiser import Optimisers
from torchdr.training.samples import Batch, Samples

# Errors below about two levels in 255 cannot be seen, and should not dominate the logarithm.
_INVISIBLE_ERROR = (2 / 255) ** 2


def train(config: TrainConfig, *, progress: bool = True) -> list[Row]:
    """Train to `config.steps`, going on from the output folder's checkpoint if it has one.

    Writes checkpoint.safetensors, model.safetensors, log.csv and curve.png, and returns the log.
    """
    with team(config.device) as crew:
        if config.batch % crew.size:
            raise ValueError(f"batch is {config.batch}, which {crew.size} processes cannot share")
        samples = Samples(config.data, config.seed)
        validation = samples.validation()
        network, moments, earlier = _starting_point(config)
        network.to(crew.device)
        optimisers = Optimisers(network, config.optimiser, config.steps)
        optimisers.load(moments)
        history: list[Row] = earlier.get("history", [])
        model = nn.parallel.DistributedDataParallel(network) if crew.size > 1 else network

        first, spent = (int(history[-1]["step"]), history[-1]["seconds"]) if history else (0, 0.0)
        started, losses = time.perf_counter() - spent, []
        steps, quiet = range(first, config.steps), not (progress and crew.leads)
        with tqdm(steps, initial=first, total=config.steps, unit="step", disable=quiet) as bar:
            for step in bar:
                batch = samples.batch(step, range(crew.rank, config.batch, crew.size))
                losses.append(_learn(model, batch, crew.device))
                optimisers.step(step)
                if (step + 1) % config.validate_every and step + 1 < config.steps:
                    continue
                row = _measured(network, losses, validation, crew)
                history.append(
                    {"step": step + 1, **row, "seconds": round(time.perf_counter() - started, 1)}
                )
                losses.clear()
                bar.set_postfix(row)
                if crew.leads:
                    _save(config, network, optimisers, history)
        if not steps and crew.leads:
            _save(config, network, optimisers, history)
        return history


def _starting_point(config: TrainConfig) -> Checkpoint:
    path = Path(config.output) / "checkpoint.safetensors"
    if not path.exists():
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            return Checkpoint(DeblurNet(config.architecture), {}, {})
    checkpoint = load_checkpoint(path)
    stored = checkpoint.training.get("recipe", {})
    if changed := [key for key, value in config.recipe().items() if stored.get(key) != value]:
        raise ValueError(
            f"{path} was trained with other settings for {', '.join(changed)}; "
            "restore them to resume, or choose another output"
        )
    return checkpoint


def _learn(model: nn.Module, batch: Batch, device: torch.device) -> Tensor:
    *arguments, sharp = (tensor.to(device) for tensor in batch)
    loss = (flat(model(*arguments) - sharp).square().mean(1) + _INVISIBLE_ERROR).log().mean()
    loss.backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    return loss.detach()


@torch.no_grad()
def _measured(network: DeblurNet, losses: list[Tensor], validation: list[Batch], crew: Team) -> Row:
    sums = torch.stack([torch.stack(losses).mean() / crew.size, losses[0].new_zeros(())])
    for batch in validation[crew.rank :: crew.size]:
        *arguments, sharp = (tensor.to(crew.device) for tensor in batch)
        sums[1] += psnr(network(*arguments), sharp).mean() / len(validation)
    if crew.size > 1:
        dist.all_reduce(sums)
    if not sums.isfinite().all():
        raise ValueError(
            "training diverged, and the last checkpoint is kept; lower the learning rates"
        )
    return {"loss": round(float(sums[0]), 5), "validation_psnr": round(float(sums[1]), 4)}


def _save(
    config: TrainConfig, network: DeblurNet, optimisers: Optimisers, history: list[Row]
) -> None:
    folder = Path(config.output)
    training = {"recipe": config.recipe(), "history": history}
    save_checkpoint(
        folder / "checkpoint.safetensors", Checkpoint(network, optimisers.tensors(), training)
    )
    summary = {"recipe": config.recipe(), "history": history[-1:]}
    save_checkpoint(folder / "model.safetensors", Checkpoint(network, {}, summary), half=True)
    write_log(folder, history)
