"""The command line of a benchmark that has several jobs."""

import argparse
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import hornwatch as hw


def run_job(
    description: str | None,
    on_public_data: Mapping[str, Callable[[Path], None]],
    simulated: Mapping[str, Callable[[], None]],
) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("job", choices=[*on_public_data, *simulated])
    parser.add_argument("folder", nargs="?", type=Path, default=os.environ.get("HORNWATCH_DATA"))
    arguments = parser.parse_args()
    # Frozen models grow old on purpose, and `spot` warns of each thin tail.
    warnings.simplefilter("ignore", hw.HornwatchWarning)
    if arguments.job in simulated:
        simulated[arguments.job]()
    elif arguments.folder is None:
        parser.error("give the folder of the public data, or set HORNWATCH_DATA")
    else:
        on_public_data[arguments.job](arguments.folder)
