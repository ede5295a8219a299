"""Where the tiles of a run are done."""

from dataclasses import dataclass

from pm25map.options import check_values, option


@dataclass(frozen=True, kw_only=True)
class Cluster:
    workers: int | None = option(
        None,
        "whole",
        "Start a local cluster of this many processes, or as many as memory allows.",
        "N",
        limits=(1, 1024),
    )
    scheduler: str | None = option(None, "name", "Join a running Dask scheduler.", "ADDRESS")

    def __post_init__(self) -> None:
        check_values(self)
