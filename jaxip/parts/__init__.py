"""The import path under which the protocol of methods was released."""
