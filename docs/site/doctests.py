"""A griffe extension: a doctest outside an `Examples:` section is shown as code too, and not as a quotation."""

import re

import griffe

BARE_DOCTEST = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = BARE_DOCTEST.sub("```pycon\n\\g<0>\n```", obj.docstring.value)
