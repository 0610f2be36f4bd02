"""A run's history as a CSV file and a curve."""

import csv
from pathlib import Path

from matplotlib.figure import Figure

Row = dict[str, float]


def write_table(path: Path, history: list[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(history[0]))
        writer.writeheader()
        writer.writerows(history)


def write_curve(path: Path, history: list[Row]) -> None:
    figure = Figure(figsize=(8, 3), layout="constrained")
    labels = {"loss": "training loss", "validation_psnr": "validation PSNR (dB)"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.plot([row["step"] for row in history], [row[key] for row in history], ".-")
        axes.set(xlabel="step", ylabel=label)
    figure.savefig(path, format="png")
