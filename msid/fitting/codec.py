"""Plain data to JSON and back. Decoding runs no code from the data, and builds only known classes.

A JSON object with a key "is" stands for a value that JSON lacks; docs/saved-fits.md lists them.
Arrays of numbers and dates are kept apart, wherever `store` puts them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd


class Encoder:
    def __init__(self, store: Callable[[np.ndarray], Any], name: Callable[[type], str]) -> None:
        """`name` says what to call a dataclass, named tuple or enumeration."""
        self.store, self.name = store, name

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Enum):
            return {"is": self.name(type(value)), "member": value.name}
        if value is pd.NA or value is pd.NaT or value is None:
            return None
        if isinstance(value, pd.Timestamp | np.datetime64):
            return {"is": "date", "value": pd.Timestamp(value).isoformat()}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"is": "float", "value": repr(value)}
        if isinstance(value, bool | int | float | str):
            return value
        if is_dataclass(value) or hasattr(value, "_fields"):
            names = [f.name for f in fields(value)] if is_dataclass(value) else value._fields
            members = {name: self(getattr(value, name)) for name in names}
            return {"is": self.name(type(value)), "fields": members}
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return {"is": "tuple", "items": [self(item) for item in value]}
        if isinstance(value, Mapping):
            if "is" not in value and all(type(key) is str for key in value):
                return {key: self(item) for key, item in value.items()}
            return {"is": "dict", "items": [[self(k), self(item)] for k, item in value.items()]}
        return self._table(value)

    def _table(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            if len(set(value.dtypes)) == 1 and value.dtypes.iloc[0] == np.float64:
                data = self(value.to_numpy())
            else:
                data = [self._column(value.iloc[:, j]) for j in range(value.shape[1])]
            return {
                "is": "table",
                "index": self(value.index),
                "columns": self(value.columns),
                "data": data,
            }
        if isinstance(value, pd.Series):
            data = self._column(value)
            return {
                "is": "series",
                "name": self(value.name),
                "index": self(value.index),
                "data": data,
            }
        if isinstance(value, pd.MultiIndex):
            levels = [self(value.get_level_values(k)) for k in range(value.nlevels)]
            return {"is": "levels", "items": levels}
        if isinstance(value, pd.Index):
            return {"is": "index", "name": self(value.name), "data": self._column(value)}
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "biufMm":
                return {"is": "array", "at": self.store(value)}
            return self(value.tolist())
        if hasattr(value, "tocsr"):
            matrix = value.tocsr()
            parts = [matrix.data, matrix.indices, matrix.indptr]
            return {"is": "sparse", "shape": self(list(matrix.shape)), "csr": self(parts)}
        raise TypeError(f"A {type(value).__name__} is not plain data.")

    def _column(self, column: pd.Series | pd.Index) -> Any:
        """Cells of a kind that JSON lacks are kept as their text."""
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufMm":
            return self(column.to_numpy())
        cells = []
        for cell in column:
            try:
                cells.append(self(cell))
            except TypeError:
                cells.append(str(cell))
        return cells


class Decoder:
    def __init__(self, fetch: Callable[[Any], np.ndarray], kind: Callable[[str], Any]) -> None:
        """`kind` gives the class for a name, or raises KeyError."""
        self.fetch, self.kind = fetch, kind

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node.get("is"):
            case None:
                return {key: self(item) for key, item in node.items()}
            case "float":
                return float(node["value"])
            case "date":
                return pd.Timestamp(node["value"])
            case "tuple":
                return tuple(self(node["items"]))
            case "dict":
                return dict(self(node["items"]))
            case "array":
                return self.fetch(node["at"])
            case "index":
                return pd.Index(self(node["data"]), name=self(node["name"]), tupleize_cols=False)
            case "levels":
                return pd.MultiIndex.from_arrays(self(node["items"]))
            case "series":
                return pd.Series(self(node["data"]), self(node["index"]), name=self(node["name"]))
            case "table":
                data, index = self(node["data"]), self(node["index"])
                table = pd.DataFrame(
                    dict(enumerate(data)) if isinstance(data, list) else data, index
                )
                return table.set_axis(self(node["columns"]), axis=1)
            case "sparse":
                from scipy import sparse

                matrix = sparse.csr_array(tuple(self(node["csr"])), shape=tuple(node["shape"]))
                matrix.check_format()
                return matrix
            case name if "member" in node:
                return self.kind(name)[node["member"]]
            case name:
                return self.kind(name)(**{key: self(item) for key, item in node["fields"].items()})
