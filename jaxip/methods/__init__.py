"""One file per method, each put together from `jaxip.parts`."""
