"""Makes each group of a sample one row, whose columns are fixed-size lists."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ._types import decoded


def _column_for(written: str, names: list[str]) -> str:
    """The name that SQL finds for what is `written`, or else that itself."""
    if written in names:
        return written
    if written.startswith('"'):
        return written[1:-1].replace('""', '"')
    alike = [name for name in names if name.lower() == written.lower()]
    return written.lower() if written.lower() in names else alike[0] if len(alike) == 1 else written


@dataclass(frozen=True)
class Groups:
    keys: tuple[str, ...]
    #: The rows of each group.
    size: int

    @classmethod
    def of(cls, options: Mapping[str, Any], schema: pa.Schema) -> "Groups | None":
        """Those that a loader's `options` ask for, if any, of a query with this `schema`."""
        if (group_by := options.get("group_by")) is None:
            return None
        texts, size = [group_by] if isinstance(group_by, str) else group_by, options.get("per_group")
        parts = (part for text in texts for part in ([text] if text in schema.names else text.split(",")))
        keys = tuple(_column_for(part.strip(), schema.names) for part in parts)
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError("stack needs groups of one size, so per_group must be a whole number above 0")
        for key in keys:
            if key not in schema.names or pa.types.is_nested(schema.field(key).type):
                raise ValueError(
                    f"stack needs group_by to name plain columns of the query, and {key!r} is none; "
                    f"it has: {', '.join(schema.names)}"
                )
        return cls(keys, int(size))

    def places_in(self, sample: pa.Table) -> NDArray[np.int64]:
        """For each group, the places of its rows. Groups come as their first rows do, which is at random."""
        names = [str(place) for place in range(len(self.keys))]
        keys = [decoded(sample[key]) for key in self.keys]
        # This makes one value of the two zeros.
        keys = [pc.add(key, 0.0) if pa.types.is_floating(key.type) else key for key in keys]
        numbered = pa.table([*keys, pa.array(np.arange(sample.num_rows))], [*names, "place"])
        groups = numbered.group_by(names, use_threads=False).aggregate([("place", "list")])
        sizes = pc.list_value_length(groups["place_list"]).to_numpy()
        for short in np.flatnonzero(sizes != self.size)[:1]:
            key = ", ".join(
                f"{key} = {groups[name][int(short)]}" for key, name in zip(self.keys, names, strict=True)
            )
            raise ValueError(
                f"stack needs {self.size} rows of each group, and that with {key} has {sizes[short]}; "
                "give replace=True, or leave such groups out of the query"
            )
        places = np.sort(pc.list_flatten(groups["place_list"]).to_numpy().reshape(-1, self.size))
        return np.asarray(places[np.argsort(places[:, 0])], np.int64)

    def stacked(self, sample: pa.Table, places: NDArray[np.int64]) -> list[pa.RecordBatch]:
        """One row for each of the groups whose rows are at these `places`."""

        def stack(name: str) -> pa.Array:
            if name in self.keys:
                return sample[name].take(places[:, 0])
            values = decoded(sample[name]).take(places.ravel()).combine_chunks()
            return pa.FixedSizeListArray.from_arrays(values, self.size)

        return list(pa.table({name: stack(name) for name in sample.column_names}).to_batches())
