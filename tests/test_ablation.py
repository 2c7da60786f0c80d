"""The benchmark's edits of the package's source still fit it."""

import pytest

from bench.reliability.variants import GROUPS, edited


@pytest.mark.parametrize("group", GROUPS)
def test_every_variant_changes_something_and_compiles(group):
    for variant in list(GROUPS[group].values())[1:]:
        texts = edited(variant.get("edits", ()))
        assert texts or variant["options"]
        for path, text in texts.items():
            compile(text, path, "exec")


def test_an_edit_that_no_longer_fits_is_an_error():
    with pytest.raises(ValueError, match="0 times"):
        edited([("status", "no such text", "")])
