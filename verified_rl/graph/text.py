"""The stand-in for text that is made from traced values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from verified_rl.graph.tracer import Tracer

MARK = "<traced value>"
"""What such text consists of, so that any plain string that is built from it can be told."""

_KEEPING = (
    "__add__ __radd__ __format__ __str__ __repr__ __copy__ __deepcopy__ "
    "capitalize casefold center expandtabs ljust lower rjust swapcase title upper zfill"
)
_CUTTING = (
    "__getitem__ __mod__ __rmod__ __mul__ __rmul__ "
    "format format_map join lstrip removeprefix removesuffix replace rstrip strip translate"
)
_READING = (
    "__eq__ __ne__ __lt__ __le__ __gt__ __ge__ __hash__ __contains__ __len__ __iter__ __int__ __float__"
)


class Text(str):
    """It may be printed, stored and built into more text, but nothing may depend on what it says."""

    tracer: Tracer
    may_be_empty: bool
    __array_ufunc__ = None  # an array of strings leaves `==` to this class

    def __new__(cls, tracer: Tracer, may_be_empty: bool = False) -> Text:
        text = super().__new__(cls, MARK)
        text.tracer, text.may_be_empty = tracer, may_be_empty
        return text

    def __bool__(self) -> bool:
        return not self.may_be_empty or self.read()

    def read(self, *args: Any, **kwargs: Any) -> Any:
        if self.tracer.path:
            self.tracer.path.spell_out()
        raise self.tracer.refuse(
            "text made from the state cannot be compared, searched or used as a key; use the numbers"
        )


for _name in [*_READING.split(), *(name for name in vars(str) if not name.startswith("_"))]:
    setattr(Text, _name, Text.read)
for _name in _KEEPING.split():
    setattr(Text, _name, lambda text, *args, **kwargs: text)
for _name in _CUTTING.split():
    setattr(Text, _name, lambda text, *args, **kwargs: Text(text.tracer, may_be_empty=True))
