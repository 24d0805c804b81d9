"""The JSON that callers send and receive, whether over HTTP or on the command line."""
