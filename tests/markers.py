"""A test's markers follow from what it uses, so that a new test needs no decorator."""

import inspect

_FIXTURES = {
    "public_data": {"public_data"},
    "external": {"spark", "laid_out_pages", "real_prometheus", "real_alertmanager", "postgres"},
    "slow": {"compiled"},
}
_SLOW_WORDS = {"subprocess", "compiled", "compile_ahead", "compiling_ahead"}


def markers_of(item):
    """From the names of its fixtures, the values of its parameters, and the words of its code."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    used = {*item.fixturenames, *(value for value in parameters if isinstance(value, str))}
    markers = {marker for marker, names in _FIXTURES.items() if names & used}
    # A module's own fixtures are found among its globals, like its helpers.
    own = [getattr(item.module, name, None) for name in item.fixturenames]
    if "external" in markers or not _SLOW_WORDS.isdisjoint(_words([item.function, *own], set())):
        markers.add("slow")
    return markers


def _words(functions, seen):
    """The names and constants in those functions that are under `tests`, and in the helpers that they call."""
    for function in (inspect.unwrap(each) for each in functions if callable(each)):
        if inspect.isfunction(function) and function.__module__.startswith("tests.") and function not in seen:
            seen.add(function)
            words = [word for word in _words_in(function.__code__) if isinstance(word, str)]
            yield from words
            yield from _words(map(function.__globals__.get, words), seen)


def _words_in(code):
    yield from code.co_names
    for constant in code.co_consts:
        yield from _words_in(constant) if inspect.iscode(constant) else [constant]
