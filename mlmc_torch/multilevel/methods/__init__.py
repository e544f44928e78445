"""The ways to sum a problem's levels: what each needs, how it plans, and what it reports."""
