"""Frozen scoring by band models, alike for one model and for a fleet, of data whole or in pieces."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from anomaly_protocols.banded.detector import BandDetector
from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.banded.observations import Observations
from anomaly_protocols.banded.run import FrozenRun
from anomaly_protocols.banded.verdicts import Explained, Verdicts
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.keys import key_text, without_keys
from anomaly_protocols.errors import OptionError, gathered_warnings, warn
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Integers
from anomaly_protocols.model import Model


def has_bands(model: Model[Any] | Fleet) -> bool:
    return isinstance(model.options, BandDetector)


def require_bands(model: Model[Any] | Fleet) -> None:
    if not has_bands(model):
        raise OptionError(
            "invalid_option", f"a {model.options.name} model has no band at a given time; learn 'seasonal'"
        )


def band_models(model: Model[Any] | Fleet) -> list[BandModel[Any]]:
    """The model, or a fleet's members and fallback, if they have bands and know how they read times."""
    models = [*model.values(), model.fallback] if isinstance(model, Fleet) else [model]
    return [each for each in models if isinstance(each, BandModel) and not each.is_cold]


def gathered(
    names: tuple[str, ...],
    count: int,
    parts: Iterable[tuple[Integers, Verdicts, dict[int, str]]],
    threshold: float,
) -> Explained:
    """Each key's verdicts and reasons, put back at its rows."""
    whole, reasons = Verdicts.unknown(count, len(names)), dict[int, str]()
    for rows, verdicts, words in parts:
        for field in Verdicts._fields:
            getattr(whole, field)[rows] = getattr(verdicts, field)
        reasons.update((int(rows[at]), text) for at, text in words.items())
    return Explained(names, whole, whole.readings(threshold), dict(sorted(reasons.items())))


class FirstWarning:
    """A model that is old is so for every key and every piece, which one warning tells."""

    def __init__(self) -> None:
        self._is_told = False

    @contextmanager
    def only(self) -> Iterator[None]:
        with gathered_warnings() as messages:
            yield
        if messages and not self._is_told:
            self._is_told = True
            warn(messages[0])


class FrozenScoring:
    def __init__(self, scorer: Model[Any] | Fleet) -> None:
        require_bands(scorer)
        self._scorer = scorer
        self._runs: dict[tuple[str, ...], FrozenRun] = {}
        self._warning = FirstWarning()

    def explained(self, piece: Any, threshold: float = math.inf, times: Any = None) -> Explained:
        """The next rows' verdicts. With no threshold, no reason is worked out."""
        with self._warning.only():
            if isinstance(fleet := self._scorer, Fleet):
                dataset = as_dataset(piece, infer_schema=False)
                names = tuple(attribute.name for attribute in fleet.attribute_schema)
                return gathered(
                    names, len(dataset), self._by_key(fleet, dataset, threshold, times), threshold
                )
            model = self._scorer
            assert isinstance(model, BandModel)
            observed = model.observe(piece, times)
            verdicts = self._runs.setdefault((), FrozenRun(model)).verdicts(observed)
            return model.explained(verdicts, observed.local, threshold)

    def _by_key(
        self, fleet: Fleet, dataset: Any, threshold: float, times: Any
    ) -> Iterator[tuple[Integers, Verdicts, dict[int, str]]]:
        if not (assigned := fleet.assign(dataset.table, frozen=True)):
            return
        observations = Observations(without_keys(dataset, fleet.by), fleet.attribute_schema, times)
        for key, model, rows in assigned:
            if isinstance(model, BandModel):
                observed = observations.by(model.clock, model.options).take(rows)
                verdicts = self._runs.setdefault(key_text(key), FrozenRun(model)).verdicts(observed)
                told = None if threshold == math.inf else model.explained(verdicts, observed.local, threshold)
                yield rows, verdicts, {} if told is None else told.reasons
