"""The Zarr store: its arrays, its chunks, its lock and its life."""
