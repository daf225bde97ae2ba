"""The ``fabplan`` command. Each module parses, calls the Python API and prints."""
