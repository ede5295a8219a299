"""Read a list of stations, as people save one."""
