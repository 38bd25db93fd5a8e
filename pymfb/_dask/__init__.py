"""Matching for balance on a Dask frame, by passes that leave the rows where they are."""
