"""From run files, mappings and overrides to one checked config."""
