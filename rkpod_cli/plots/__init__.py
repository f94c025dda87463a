"""One module per figure. They draw on bare Figures, so they need no display and no pyplot."""

from rkpod_cli.compute.cache_folders import ensure_cache_folders

ensure_cache_folders()
