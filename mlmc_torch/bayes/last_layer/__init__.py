"""Last layers: the frozen part of a module runs once, and a Kronecker product whitens the rest."""
