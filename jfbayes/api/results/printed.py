"""A result that is shown as titled sections, in a terminal and in a notebook.

The other results in this folder inherit from it.
"""

from abc import ABC, abstractmethod

from jfbayes import display


class Printed(ABC):
    @abstractmethod
    def _parts(self) -> tuple[str, display.Sections]: ...

    def __repr__(self) -> str:
        return display.text(*self._parts())

    def _repr_html_(self) -> str:
        return display.html(*self._parts())
