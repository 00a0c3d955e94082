"""The linear model of the field at one point: as a matrix, or by its products alone."""
