"""One run of regularized k-POD, from a start to a local minimum."""
