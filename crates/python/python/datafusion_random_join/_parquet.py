"""Tells whether a path is Parquet, and which files and columns a folder of it has."""

import re
from dataclasses import dataclass
from pathlib import Path

#: How Hive and those who follow it name the folder of a partition whose value is NULL.
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass
class Partition:
    """A column that folders such as `year=2024` give."""

    name: str
    is_number: bool
    has_null: bool


@dataclass
class ParquetFiles:
    #: In a URL no character is taken for a pattern.
    url: str
    #: How the names of a folder's files end.
    ending: str
    partitions: list[Partition]


def visible_files(folder: Path) -> list[Path]:
    """The files below `folder`, without those that writers keep for themselves. `_kind=a` is a partition."""

    def is_hidden(name: str) -> bool:
        return name.startswith(".") or (name.startswith("_") and "=" not in name)

    files = (file for file in folder.rglob("*") if file.is_file())
    return [file for file in files if not any(map(is_hidden, file.relative_to(folder).parts))]


def _is_parquet(file: Path) -> bool:
    if file.suffix == ".parquet":
        return True
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


def parquet_files(path: Path) -> ParquetFiles | None:
    """None if `path` has other files, or is a pattern."""
    if not path.is_dir():
        return ParquetFiles(path.as_uri(), "", []) if path.is_file() and _is_parquet(path) else None
    visible = visible_files(path)
    if not visible:
        raise FileNotFoundError(f"there are no files in {path}")
    files = [file.relative_to(path) for file in visible if _is_parquet(file)]
    endings = {file.suffix: file for file in files}
    if len(endings) > 1:
        names = " and ".join(map(str, endings.values()))
        raise ValueError(f"the names of Parquet files end differently, as in {names}; rename them")
    return ParquetFiles(f"{path.as_uri()}/", files[0].suffix, _partitions(files)) if files else None


def _partitions(files: list[Path]) -> list[Partition]:
    paths = [dict(part.split("=", 1) for part in file.parent.parts if "=" in part) for file in files]
    for file, own in zip(files, paths, strict=True):
        if list(own) != list(paths[0]) or (own and "=" not in file.parts[len(own) - 1]):
            raise ValueError(
                f"{file} is not in the same kind of folders as {files[0]}; give a folder further down"
            )
    # A filter on a number looks for the folder that has its shortest spelling.
    is_number = re.compile(r"0|-?[1-9]\d{0,17}").fullmatch
    columns = {name: {own[name] for own in paths} for name in paths[0]}
    return [
        Partition(name, all(map(is_number, values - {NULL_PARTITION})), NULL_PARTITION in values)
        for name, values in columns.items()
    ]
