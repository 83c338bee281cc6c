"""On simulated data: find a series' incidents; then learn, export, load, score and explain pump readings."""

import tempfile
from pathlib import Path

import hornwatch as hw

DATA = Path(__file__).parent / "data"

print(hw.detect(DATA / "traffic.csv"), end="\n\n")

history = hw.read_dataset(DATA / "pumps.csv", class_attribute="label")
learned = hw.learn(history, "z_score", baseline_selection_policy="filter")

with tempfile.TemporaryDirectory() as folder:
    hw.export_to_file(learned, Path(folder, "pumps.json"))
    model = hw.load(Path(folder, "pumps.json"))
print(model, end="\n\n")

today = hw.read_dataset(DATA / "today.csv")
for example, score in zip(today.examples(), model.score_many(today), strict=True):
    if score >= model.threshold():
        cause = model.explain(example.values)[0]
        print(
            f"alarm in row {example.id}, score {score:.2f}: "
            f"{cause.attribute} is {cause.value:g}, expected about {cause.expected:.3g}"
        )
