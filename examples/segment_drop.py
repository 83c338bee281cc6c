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
print(trends.table.filter(pl.col("cluster").is_duplicated()).select("cluster", "trend_start_dt", "intercept"))

comparison = frame.compare_clusters(
    ("2026-03-01", "2026-03-15"), ("2026-03-15", "2026-03-29"), [["country", "device"]]
)
culprit = comparison.row(0, named=True)
print(f"{culprit['cluster']} accounts for {culprit['share_of_change']:.0%} of the change")

trends.plot([["country", "device"]]).figure.savefig("segment-drop.png")
