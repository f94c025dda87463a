"""The stored model, the AnnData fields, and agreement with a truth."""
