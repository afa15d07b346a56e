"""From a file to lines of UTF-8: decompression and text encodings."""
