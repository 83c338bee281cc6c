"""The model file that a server answers from."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from hornwatch.models.reloading import WatchedFile
from hornwatch.serving.answers import Answers, answers_of
from hornwatch.writing.standard_streams import say


class ServedFile(WatchedFile[Answers]):
    def __init__(self, path: Path, functor: str | None, threshold: float | None) -> None:
        super().__init__(path, functor, partial(answers_of, threshold=threshold))
        self._warm()
        self._warmer = ThreadPoolExecutor(1)
        self._told_old: Answers | None = None

    def _warm(self) -> None:
        self.loaded.ready.warm()

    def refresh(self) -> bool:
        if is_new := super().refresh():
            # Compiling can take seconds, for which neither this model nor the next one waits.
            self._warmer.submit(self._warm)
        answers = self.loaded.ready
        if answers is not self._told_old and (message := answers.age_warning()):
            self._told_old = answers
            say(f"warning: {message}")
        return is_new
