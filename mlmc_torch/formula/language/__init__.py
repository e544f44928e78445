"""The language of formulas: from text to terms, and from expressions to columns."""
