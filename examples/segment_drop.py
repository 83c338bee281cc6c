"""Plant a drop in one segment of a simulated shop's revenue, and find it. Writes segment-drop.png."""

import numpy as np
import polars as pl

import hornwatch as hw

random = np.random.default_rng(1)
count = 200_000
day = random.integers(120, size=count)
country = random.choice(["DE", "FR", "US"], count, p=[0.3, 0.2, 0.5])
device = random.choice(["desktop", "mobile"], count)
revenue = random.gamma(4, 10, count) * (1 + day / 600)
revenue[(country == "DE") & (device == "mobile") & (day >= 73)] *= 0.4
events = pl.DataFrame(
    {"day": np.datetime64("2026-01-01") + day, "country": country, "device": device, "revenue": revenue}
)

frame = hw.MetricFrame(events, index_name="day", metric_name="revenue", measures_names=["country", "device"])
trends = frame.fit_trends(breakdowns="all")
findings = trends.findings()
print(findings)

(cause,) = findings[0].causes
print(f"{cause.name} accounts for {cause.share:.0%} of the change")

trends.plot_findings(findings).savefig("segment-drop.png")
