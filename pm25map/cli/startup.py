"""Settings of the whole process, which a command may make but a library should not."""

from pm25map.memory import reuse_freed_memory


def prepare_to_map() -> None:
    reuse_freed_memory()
