"""From a `Problem` to the flat, scaled standard form, and its derivatives."""
