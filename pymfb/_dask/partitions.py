"""Hold a frame's rows still, whichever of its columns are read.

Dask joins neighbouring Parquet files when few of their columns are read, and sizes the partitions
of ``repartition(partition_size=)`` by the columns too. What ``sample()``, ``reset_index()`` or
``map_partitions()`` gives depends on the partitions. A frame's own rows are those of ``compute()``.
"""

from typing import Any

# Dask's names for steps that give the same rows in the same order, however files are joined. A step
# that is not known here costs only the reading of more columns.
_ROWWISE = {"Elemwise", "Filter", "Query", "DropnaFrame", "Isin", "ReadParquetFSSpec"}
_LABELS_BY_PARTITION = "ResetIndex"


def _is_rowwise(frame: Any) -> bool:
    kinds = ({kind.__name__ for kind in type(step).__mro__} for step in frame.expr.walk())
    return all(each & _ROWWISE and _LABELS_BY_PARTITION not in each for each in kinds)


def settled(frame: Any) -> Any:
    """Give a frame of the same rows, whose `partitions_of` do not change as columns are selected.

    That is the frame itself where possible, since Dask then skips Parquet's other columns.
    """
    if _is_rowwise(frame):
        return frame
    # Files are joined only beneath another step, as they are beneath compute().
    same = frame.map_partitions(lambda rows: rows, meta=frame._meta, enforce_metadata=False)
    whole = same.optimize(fuse=False)
    is_joined = any(type(step).__name__.startswith("Fused") for step in whole.expr.walk())
    is_sized = any(getattr(step, "partition_size", None) is not None for step in _cuts(frame))
    if not (is_joined or is_sized or whole.npartitions != frame.npartitions):
        return frame
    return assembled(whole.to_delayed(optimize_graph=False), frame._meta, whole)


def _cuts(frame: Any) -> list[Any]:
    return [step for step in frame.expr.walk() if type(step).__name__ == "Repartition"]


def partitions_of(frame: Any) -> list[Any]:
    """Give the partitions as delayed objects. The graph is only simplified, so none are joined."""
    return list(frame.simplify().to_delayed(optimize_graph=False))


def assembled(parts: list[Any], meta: Any, like: Any) -> Any:
    """Make a frame or series of delayed partitions, with the divisions of `like` if they fit."""
    import dask.dataframe

    is_divided = like.known_divisions and like.npartitions == len(parts)
    # Otherwise lists, bytes and flags with gaps would be turned into text.
    with dask.config.set({"dataframe.convert-string": False}):
        return dask.dataframe.from_delayed(
            parts, meta, like.divisions if is_divided else None, verify_meta=False
        )
