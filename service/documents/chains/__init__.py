"""Option chains as people have them, read into the quotes of a calibration."""
