"""Recognising a problem again: what it holds, its facts, and which of them a release may move."""
