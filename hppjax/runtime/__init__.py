"""Where a run happens: cores, devices, memory, the host, and files that are replaced whole."""
