"""The observer model: its (Q, S) chain, its chain at control instants, and its limits in ν."""

from ctmc.models.observer.model import Observer

__all__ = ["Observer"]
