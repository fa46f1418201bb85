"""The notes of an iteration that was cut short, as one run of bytes. There may be thousands, and none is pickled."""

import json
import math
from typing import Any

import numpy as np


def packed(notes: dict[str, tuple[Any, ...]]) -> tuple[Any, Any]:
    """A JSON index and the data, each as an array of bytes."""
    items = {key: [np.asarray(item) for item in note] for key, note in notes.items()}
    index = {key: [(item.dtype.str, item.shape) for item in note] for key, note in items.items()}
    data = b"".join(item.tobytes() for note in items.values() for item in note)
    return np.frombuffer(json.dumps(index).encode(), np.uint8), np.frombuffer(data, np.uint8)


def unpacked(index: Any, data: Any) -> dict[str, tuple[Any, ...]]:
    notes, start = {}, 0
    for key, layout in json.loads(index.tobytes()).items():
        note = []
        for kind, shape in layout:
            item = np.frombuffer(data, kind, math.prod(shape), start).reshape(shape).copy()
            note.append(item if item.ndim else item.item())
            start += item.nbytes
        notes[key] = tuple(note)
    return notes
