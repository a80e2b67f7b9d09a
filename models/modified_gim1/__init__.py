"""Pakes' GI/M/1 queues with a modified service mechanism."""

from ctmc.models.modified_gim1.model import ModifiedGIM1

__all__ = ["ModifiedGIM1"]
