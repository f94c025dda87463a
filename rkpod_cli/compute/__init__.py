"""Threads, Dask, memory limits and compiling."""
