"""Problems that people come with, written as ordinary `Problem`s."""
