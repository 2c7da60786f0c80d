"""One file per method, each put together from `parts`."""
