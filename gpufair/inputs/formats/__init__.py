"""From bytes and frames to `tables`. `files` tells the format, and hands each file to its reader."""
