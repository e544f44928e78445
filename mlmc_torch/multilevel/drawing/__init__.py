"""Drawing a problem's levels in chunks."""
