"""Export in one process, and score with the frozen model in another that never sees the training data."""

import subprocess
import sys
import tempfile
from pathlib import Path

import hornwatch as hw


def train(model_file: Path) -> None:
    history = hw.read_dataset(Path(__file__).parent / "data" / "pumps.csv", class_attribute="label")
    hw.export_to_file(hw.learn(history, "modified_z_score", baseline_selection_policy="filter"), model_file)


def serve(model_file: Path) -> None:
    model = hw.load(model_file)
    reading = {"temperature": 70.4, "pressure": 3.01, "vibration": 0.51}
    print(f"{model.predict(reading)}, because of {model.explain(reading)[0].attribute}")


if len(sys.argv) > 1:
    serve(Path(sys.argv[1]))
else:
    with tempfile.TemporaryDirectory() as folder:
        train(Path(folder, "pumps.json"))
        subprocess.run([sys.executable, __file__, Path(folder, "pumps.json")], check=True)
