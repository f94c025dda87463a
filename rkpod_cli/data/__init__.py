"""The sparse block, a data set's rows, and which matrix of an AnnData to use."""
