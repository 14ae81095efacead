"""A function of the user's, as SQL calls it."""

from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import pyarrow as pa


class Function:
    """A function over Arrow arrays, which the native session calls with a table of its arguments."""

    def __init__(
        self, name: str, function: Callable[..., Any], arguments: Sequence[pa.DataType], returns: pa.DataType
    ) -> None:
        if not isinstance(name, str) or not callable(function):
            raise TypeError("register_function takes a name in a str, and then a function")
        if not isinstance(arguments, list | tuple) or not all(
            isinstance(kind, pa.DataType) for kind in [*arguments, returns]
        ):
            raise TypeError(
                f"{name} needs a list of PyArrow types and one more, as in [pa.int64()], pa.bool_()"
            )
        if not arguments:
            raise ValueError(f"{name} needs an argument, which tells it the number of rows")
        self.name, self._function, self._arguments, self._returns = name, function, list(arguments), returns

    @property
    def types(self) -> pa.Table:
        """No rows, with a column for each argument and a last one for the result."""
        kinds = [*self._arguments, self._returns]
        return pa.schema([(str(place), kind) for place, kind in enumerate(kinds)]).empty_table()

    def __call__(self, exported: object) -> pa.Table:
        arguments = pa.RecordBatchReader.from_stream(exported).read_next_batch()
        result = self._as_array(self._function(*arguments.columns))
        if len(result) != arguments.num_rows:
            raise ValueError(f"{self.name} was given {arguments.num_rows} rows, and returned {len(result)}")
        return pa.table({"result": result})

    def _as_array(self, result: Any) -> pa.Array:
        """A copy, since the function may write to its array again. A cast that loses digits is refused."""
        try:
            if isinstance(result, str | bytes):
                raise TypeError("this is one value")
            if isinstance(result, pa.Array | pa.ChunkedArray):
                values = result
            else:
                # NumPy has NaN for a NULL integer.
                values = pa.array(result, from_pandas=not pa.types.is_floating(self._returns))
            if (
                self._returns == pa.bool_()
                and pa.types.is_floating(values.type)
                and values.null_count < len(values)
            ):
                raise TypeError("these are floats")
            chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
            return pa.concat_arrays(chunks).cast(self._returns)
        except (pa.ArrowException, TypeError) as error:
            raise TypeError(
                f"{self.name} must return an array or a list of {self._returns}: {error}"
            ) from None

    def __getstate__(self) -> bytes:
        """A spawned worker cannot import a lambda, or a function of a notebook."""
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
