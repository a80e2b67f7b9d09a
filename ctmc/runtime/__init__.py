"""Devices, memory, tracing and the checks of arguments."""
