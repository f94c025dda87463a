"""From a matrix as given to the values that are clustered, by a recipe that can be replayed."""
