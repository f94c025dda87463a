"""A module a figure. They draw on bare Figures, so they need no display and no pyplot."""

from rkpod_cli.compute.threads import ensure_cache_folders

ensure_cache_folders()
