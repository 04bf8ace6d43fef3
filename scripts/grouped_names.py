"""A Griffe extension for the reference: names that a docstring describes together stay together.

Griffe would split `nfev, njev, nhev` into three entries, each with the type and default of the
first. The signature above the list gives the true ones.
"""

from itertools import groupby

import griffe

LISTS = (griffe.DocstringSectionParameters, griffe.DocstringSectionAttributes)


class GroupedNames(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **kwargs: object) -> None:
        for section in obj.docstring.parsed if obj.docstring else ():
            if isinstance(section, LISTS):
                groups = groupby(section.value, key=lambda entry: entry.description)
                section.value = [joined(*entries) for _, entries in groups]


def joined(first: griffe.DocstringNamedElement, *others: griffe.DocstringNamedElement):
    if others:
        first.name = ", ".join(entry.name for entry in (first, *others))
        first.annotation = first.value = None
    return first
