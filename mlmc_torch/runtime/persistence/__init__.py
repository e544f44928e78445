"""Files: their container, when they are written, and who wrote them."""
