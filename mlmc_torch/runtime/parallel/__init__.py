"""Threads, ranks and device memory."""
