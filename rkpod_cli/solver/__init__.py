"""Regularized k-POD on arrays: no AnnData, no files, no printing."""
