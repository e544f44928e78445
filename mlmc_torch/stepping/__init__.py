"""The one coupled time loop, and how fast paths on shared noise meet."""
