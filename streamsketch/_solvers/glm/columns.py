"""Finding the columns of the input that a model needs, so that no others are read."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from streamsketch._base.config import Options
from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import DataError, SketchError, suggestion
from streamsketch._columns.arrow.structs import unnested, with_parents
from streamsketch._columns.drift import looked_ahead
from streamsketch._columns.layout import Layout
from streamsketch._columns.levels import levels_of, with_levels
from streamsketch._columns.selection import infer_layout, input_names, resolve
from streamsketch._sources.batches import Batch, Matrix
from streamsketch._sources.file import File


def known_names(head: Batch) -> Sequence[str]:
    """The columns of `head`, with its structs and their fields."""
    if isinstance(head, Matrix):
        return input_names(head)[0]
    return with_parents(unnested(head).schema.names)


def model_inputs(
    head: Batch, where: str, targets: Sequence[str], features: Sequence[str] | None
) -> list[str] | None:
    """The input columns that hold the features and targets. None stands for the usual choice."""
    if features is None:
        present, offered = input_names(head)
        # A label or an annotation is not among the columns unless it is named.
        if set(present).difference(offered).isdisjoint(targets):
            return None
        features = offered
    known = dict.fromkeys(known_names(head))
    return list(dict.fromkeys(_input_of(name, known, where) for name in [*features, *targets]))


def _input_of(name: str, known: dict[str, None], where: str) -> str:
    """The input column that holds `name`: `v` for `v[3]`, `v=a` or `v#3`."""
    for column in (name, name.rpartition("[")[0], name.partition("=")[0], name.rpartition("#")[0]):
        if column in known:
            return column
    raise DataError(f"{where or 'The data'} has no column {name!r}. {suggestion(name, known)}")


def _reading_only(options: Options, inputs: Sequence[str]) -> Options:
    """`options` for just these inputs. The levels of other columns then need not be found."""
    wanted = set(inputs)
    categories = [
        (key, levels)
        for key, levels in options.categories or ()
        if not isinstance(key, str) or not wanted.isdisjoint(with_parents([key]))
    ]
    return replace(options, columns=tuple(inputs), categories=tuple(categories) or None)


class Head:
    """The first rows of some data, from which the model's columns are chosen."""

    def __init__(self, data: Any, files: list[File], time: Any) -> None:
        self._data, self._time = data, time
        for position, file in enumerate(files):
            if len(head := file.outline()):
                self._batch, self._files, self._where = head, files[position:], file.label
                return
        raise DataError("The data has no rows. Pass some.")

    def cluster_name(self, key: Any) -> str | None:
        if key is None:
            return None
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise SketchError(
                f"cluster is the name or position of one column, not {type(key).__name__}. "
                "Add the keys to the data as a column."
            )
        names, offered = known_names(self._batch), input_names(self._batch)[1]
        key = key if isinstance(key, str) else int(key)
        return resolve("cluster", [key], names, offered, self._where)[0]

    def layout(self, options: Options) -> Layout:
        batch = self._batch
        if self._files[0].is_stored and not isinstance(batch, Matrix):
            batch = looked_ahead(batch, self._files, options)
        if isinstance(self._time, str) and options.columns is None:
            options = replace(options, exclude=(*options.exclude, self._time))
        return infer_layout(batch, options, self._where)

    def narrowed(
        self, options: Options, target: Any, features: Any, cluster: str | None
    ) -> tuple[Options, Any, Any]:
        """Options that read only the model's columns, and the target and features by name."""
        if not all(isinstance(key, str) for key in _listed(target) + _listed(features)):
            # A position counts among all the columns, as in a sketch of them.
            layout = self.layout(options := self._with_levels(options))
            target, features = _named(layout, target), _named(layout, features)
        wanted = None if features is None else as_list(features)
        if wanted is None and options.columns is not None:
            names, offered = known_names(self._batch), input_names(self._batch)[1]
            wanted = resolve("columns", options.columns, names, offered, self._where)
        if not as_list(target):
            raise SketchError("target is empty. Name the column to predict.")
        encoded = [key for key, _ in (*(options.categories or ()), *(options.hashed or ()))]
        if wanted is None and cluster is not None and cluster not in (*encoded, *as_list(target)):
            options = replace(options, exclude=(*options.exclude, cluster))
        if (inputs := model_inputs(self._batch, self._where, as_list(target), wanted)) is not None:
            if features is not None:  # In the data's own order, an array is read in place.
                places = {name: place for place, name in enumerate(known_names(self._batch))}
                inputs.sort(key=places.__getitem__)
            options = _reading_only(options, inputs)
        return self._with_levels(options), target, features

    def _with_levels(self, options: Options) -> Options:
        return with_levels(options, lambda keys: levels_of(self._data, keys))


def _listed(keys: Any) -> list[Any]:
    return [] if keys is None else list(as_list(keys))


def _named(layout: Layout, keys: Any) -> Any:
    names = [
        key if isinstance(key, str) else layout.columns[layout.indices(key)[0]]
        for key in _listed(keys)
    ]
    return names[0] if isinstance(keys, str | Integral) else None if keys is None else names
