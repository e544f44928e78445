"""A model's rows of data: in memory, sparse, streamed, or split over ranks."""
