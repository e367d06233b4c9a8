"""Recomputes a few of a task's answers by the plain method: as a block is computed, or in a store."""
