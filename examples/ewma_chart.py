"""A declared dataset and the EWMA chart: each row is one batch, and its attributes are the time steps."""

import hornwatch as hw

steps = ["t1", "t2", "t3", "t4", "t5"]
batches = hw.Dataset.declare(
    name="oven",
    attributes=dict.fromkeys(steps, "continuous"),
    class_values=["normal", "anomaly"],
    examples=[
        (1, "normal", {"t1": 180.2, "t2": 199.5, "t3": 220.4, "t4": 219.8, "t5": 150.3}),
        (2, "normal", {"t1": 179.4, "t2": 200.6, "t3": 219.5, "t4": 220.5, "t5": 149.6}),
        (3, "normal", {"t1": 180.7, "t2": 200.1, "t3": 219.7, "t4": 219.4, "t5": 150.5}),
        (4, "normal", {"t1": 179.7, "t2": 199.8, "t3": 220.6, "t4": 220.3, "t5": 149.5}),
        (5, "anomaly", {"t1": 180.1, "t2": 203.0, "t3": 224.2, "t4": 224.9, "t5": 153.8}),
    ],
)
model = hw.learn(batches, "ewma", baseline_selection_policy="filter", smoothing_factor=0.3)

for batch in model.score_all(batches):
    print(f"batch {batch.id} ({batch.label}): {batch.score:.2f}")

# No step is three deviations out, but all of them lean the same way.
running_warm = {"t1": 181.0, "t2": 200.9, "t3": 221.1, "t4": None, "t5": 151.0}
print("running warm:", model.predict(running_warm))
for step in model.explain(running_warm):
    print(f"  {step.attribute}: {step.value} against {step.expected:.1f} ({step.share:.0%})")
