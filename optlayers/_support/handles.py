"""Integer handles for objects, since torch's custom operators take no Python objects."""

import itertools
import weakref
from typing import Any

_objects: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_handles = itertools.count()


def register(thing: object) -> int:
    """A number that stands for an object for as long as that lives."""
    handle = next(_handles)
    _objects[handle] = thing
    return handle


def look_up(handle: int) -> Any:
    thing = _objects.get(int(handle))
    if thing is None:
        raise RuntimeError("This graph was traced from a ConvexLayer that no longer exists.")
    return thing
