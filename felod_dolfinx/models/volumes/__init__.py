"""Two-point finite volumes on gridded data, as a fine model."""
