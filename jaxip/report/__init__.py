"""Messages, the iteration table and the progress bar."""
