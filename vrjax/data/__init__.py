"""Dense and sparse matrices, their packing, sources on disk, and the checks of arrays."""
