"""A block-angular programme and its search in numba, with eight blocks to a vector instruction."""
