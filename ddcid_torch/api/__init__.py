"""The functions that users call. They join the numerical core to files and displays."""
