"""A run's history as a CSV file and a curve."""

import csv
import io
from pathlib import Path

from matplotlib.figure import Figure

from torchdr.files.atomic import write_atomically

Row = dict[str, float]


def write_log(folder: Path, history: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(history[0]))
    writer.writeheader()
    writer.writerows(history)
    write_atomically(folder / "log.csv", text.getvalue().encode())

    figure, picture = Figure(figsize=(8, 3), layout="constrained"), io.BytesIO()
    labels = {"loss": "training loss", "validation_psnr": "validation PSNR (dB)"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.plot([row["step"] for row in history], [row[key] for row in history], ".-")
        axes.set(xlabel="step", ylabel=label)
    figure.savefig(picture, format="png")
    write_atomically(folder / "curve.png", picture.getvalue())
